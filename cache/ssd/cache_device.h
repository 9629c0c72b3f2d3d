#pragma once

#include <atomic>

#include "cache/base/io_lock.h"
#include "cache/device/device.h"

namespace dormouse {

// The cache's device, with one rule added: after a failed write or flush nobody knows what it
// holds, so every later write and flush fails too. Reads go on. Thread-safe.
class CacheDevice final : public Device {
 public:
  CacheDevice(Runtime& runtime, std::unique_ptr<Device> device)
      : Device(device->info()), runtime_(runtime), device_(std::move(device)) {}

  Status flush() override {
    // Of two flushes side by side, only one may be told of a lost write; the other must not
    // report success before that is known.
    const IoGuard guard(flush_lock_);
    TRY(health());
    return latch(device_->flush());
  }
  Status write_many(std::span<const Write> writes) override {
    TRY(health());
    for (const Write& each : writes) bytes_written_ += each.data.size();
    return latch(device_->write_many(writes));
  }
  Status health() const { return failed_ ? failure_.get() : Status(); }
  uint64_t bytes_written() const { return bytes_written_; }

 private:
  Status read_sectors(uint64_t offset, MutableBytes out) override {
    return device_->read(offset, out);
  }
  Status write_sectors(uint64_t offset, Bytes data) override {
    TRY(health());
    bytes_written_ += data.size();
    return latch(device_->write(offset, data));
  }
  Status latch(const Status& status) {
    if (status.ok()) return {};
    failure_.set(status.within("the cache device has failed"));
    if (!failed_.exchange(true)) runtime_.warn("{}", health().message());
    return health();
  }

  Runtime& runtime_;
  std::unique_ptr<Device> device_;
  IoLock flush_lock_{runtime_};
  std::atomic<bool> failed_ = false;
  Shared<Status> failure_;
  std::atomic<uint64_t> bytes_written_ = 0;
};

}  // namespace dormouse
