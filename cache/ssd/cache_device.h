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
  CacheDevice(Runtime& runtime, std::unique_ptr<Device> device)
      : Device(device->info()), runtime_(runtime), device_(std::move(device)) {}

  Status flush() override;
  Status write_many(std::span<const Write> writes) override;

  // Off at first, so that a start or a stop fails rather than waits.
  void wait_for_space(bool wait) { waits_for_space_ = wait; }
  bool waits_for_space() const { return waits_for_space_; }
  // A failure, which is final.
  Status health() const { return failed_ ? failure_.get() : Status(); }
  // Fails while the device is full or hangs, which may pass.
  Status progress() const;
  uint64_t bytes_written() const { return bytes_written_; }

 private:
  Status read_sectors(uint64_t offset, MutableBytes out) override {
    return device_->read(offset, out);
  }
  Status write_sectors(uint64_t offset, Bytes data) override;
  Status timed(const std::function<Status()>& request);
  Status write_patiently(const std::function<Status()>& request);
  Status latch(const Status& status);

  Runtime& runtime_;
  std::unique_ptr<Device> device_;
  IoLock flush_lock_{runtime_};
  std::atomic<bool> failed_ = false;
  Shared<Status> failure_;
  std::atomic<bool> waits_for_space_ = false;
  std::atomic<int> waiting_for_space_ = 0;
  std::atomic<uint64_t> bytes_written_ = 0;
  mutable Mutex mutex_;
  std::multiset<Instant> in_flight_ GUARDED_BY(mutex_);  // when each write or flush began
};

}  // namespace dormouse
