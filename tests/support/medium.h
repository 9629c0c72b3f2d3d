#pragma once

#include <atomic>
#include <map>
#include <random>

#include "cache/base/runtime.h"
#include "cache/device/device.h"

namespace dormouse::testing {

using Random = std::mt19937_64;

inline uint64_t pick(Random& random, uint64_t least, uint64_t most) {
  return least + random() % (most - least + 1);
}
inline bool chance(Random& random, uint64_t percent) { return random() % 100 < percent; }
std::string random_bytes(Random& random, size_t size);

// A sparse disk with a volatile write cache, which outlives the devices opened on it. Thread-safe.
class Medium {
 public:
  enum class Access { read, write, flush };
  // Called before each request; an error fails it.
  using Hook = std::function<Status(Access, Range)>;

  explicit Medium(DeviceInfo device_info) : info(std::move(device_info)) {}

  // `latency` is slept on `runtime` around each request, which is where other threads get in.
  std::unique_ptr<Device> open(Runtime& runtime, Duration latency = {}, Hook hook = {});

  // Each unflushed write is kept, dropped or torn sector by sector, whatever its order. With
  // `garble`, a torn sector may also come out as noise.
  void cut_power(Random& random, bool garble);

  // Behind the back of any device, and durable at once.
  std::string peek(Range range) const;
  // What a power cut could not change.
  std::string peek_durable(Range range) const;
  void poke(uint64_t offset, Bytes bytes);
  void flip_bit(uint64_t offset);

  // A medium with the same contents and nothing unflushed.
  std::unique_ptr<Medium> clone() const;
  // The runs of pages that hold anything.
  Ranges allocated(Range range) const;

  DeviceInfo info;
  std::atomic<uint64_t> requests = 0;
  std::atomic<uint64_t> started_reads = 0;  // those that took no thread of the caller's
  std::atomic<bool> can_start_reads = true;
  std::atomic<uint64_t> bytes_written = 0;
  Shared<Hook> faults;

 private:
  class Handle;
  struct Unflushed {
    uint64_t number;
    Range range;
    std::string data;  // empty for zeroes
  };
  struct Pages {
    void read(Range range, MutableBytes out) const;
    void write(Range range, Bytes data);
    std::map<uint64_t, std::string> pages;
  };
  void write(Range range, Bytes data);

  mutable Mutex mutex_;
  Pages current_ GUARDED_BY(mutex_);
  Pages durable_ GUARDED_BY(mutex_);
  std::vector<Unflushed> unflushed_ GUARDED_BY(mutex_);
  uint64_t write_count_ GUARDED_BY(mutex_) = 0;
};

}  // namespace dormouse::testing
