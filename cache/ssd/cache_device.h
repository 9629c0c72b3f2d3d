#pragma once

#include <atomic>
#include <set>

#include "cache/base/io_lock.h"
#include "cache/device/device.h"

namespace dormouse {

// The cache's device, with two rules added. After a failed write or flush nobody knows what it
// holds, so every later write and flush fails too; reads go on. A write that only lacks space, as
// on a thin volume, is tried again until there is some. Thread-safe.
class CacheDevice final : public Device {
 public:
  // Long enough to log what is in the ring, if only the sets lack space.
  static constexpr Duration kStopGrace = 3s;

  CacheDevice(Runtime& runtime, std::unique_ptr<Device> device)
      : Device(device->info()), runtime_(runtime), device_(std::move(device)) {}

  Status flush() override;
  Status write_many(std::span<const Write> writes) override;

  // For data that nothing depends on yet: without space it is false, and no harm is done.
  Result<bool> write_if_space(std::span<const Write> writes);
  // Repeats an `attempt` that uses write_if_space() until it is true. For callers whose locks must
  // not be held while they wait.
  Status until_written(const std::function<Result<bool>()>& attempt);

  // Until the first is called, and after the second's grace, a lack of space is a failure. So a
  // start or a stop does not wait for ever.
  void wait_for_space() { patient_until_ = kNever; }
  void stop_waiting(Duration grace) {
    patient_until_ = std::min(patient_until_.load(), runtime_.now() + grace);
  }
  bool stopping() const { return patient_until_.load() != kNever; }
  // A failure, which is final.
  Status health() const { return failed_ ? failure_.get() : Status(); }
  // Fails while the device is full or hangs, which may pass.
  Status progress() const;
  uint64_t bytes_written() const { return bytes_written_; }

 private:
  Status read_sectors(uint64_t offset, MutableBytes out) override {
    return timed([&] { return device_->read(offset, out); });
  }
  Status write_sectors(uint64_t offset, Bytes data) override;
  Status timed(const std::function<Status()>& request);
  Result<bool> if_space(uint64_t bytes, const std::function<Status()>& request);
  Status out_of_space() const;
  Status latch(const Status& status);

  Runtime& runtime_;
  std::unique_ptr<Device> device_;
  IoLock flush_lock_{runtime_};
  std::atomic<bool> failed_ = false;
  Shared<Status> failure_;
  std::atomic<Instant> patient_until_ = Instant::min();
  std::atomic<int> waiting_for_space_ = 0;
  std::atomic<uint64_t> bytes_written_ = 0;
  mutable Mutex mutex_;
  std::multiset<Instant> in_flight_ GUARDED_BY(mutex_);  // when each request began
};

}  // namespace dormouse
