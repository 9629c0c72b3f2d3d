// The cache's device, with two rules added. Any thread may call it, and what is durable is as for
// any Device.
//
//  - After a failed write or flush nobody knows what the device holds, so every later write and
//    flush fails too. Reads go on.
//  - A write that only lacks space, as on a thin volume, is tried again until there is space.
#pragma once

#include <atomic>

#include "cache/base/io_lock.h"
#include "cache/device/device.h"
#include "cache/ssd/requests_in_flight.h"

namespace dormouse {

class CacheDevice final : public Device {
 public:
  // A stop waits this long for space, which is enough to log the ring if only the sets lack space.
  static constexpr Duration kStopGrace = 3s;

  CacheDevice(Runtime& runtime, std::unique_ptr<Device> device)
      : Device(device->info()), runtime_(runtime), device_(std::move(device)) {}

  void submit_reads() override { device_->submit_reads(); }
  Status flush() override;
  Status write_many(std::span<const Write> writes) override;

  // Returns false if the device lacks space, which does not count as a failure. Nothing may depend
  // on the bytes that the writes replace.
  Result<bool> write_if_space(std::span<const Write> writes);
  // Repeats `attempt`, which uses write_if_space(), until it returns true. This lets a caller
  // release its locks between the attempts.
  Status until_written(const std::function<Result<bool>()>& attempt);

  // Writes wait for space only from wait_for_space() until `grace` after stop_waiting(). At other
  // times a lack of space is a failure, so that neither a start nor a stop waits for ever.
  void wait_for_space() { wait_for_space_until_ = kNever; }
  void stop_waiting(Duration grace) {
    wait_for_space_until_ = std::min(wait_for_space_until_.load(), runtime_.now() + grace);
  }
  bool stopping() const { return wait_for_space_until_.load() != kNever; }
  // Fails for good once a write or a flush has failed.
  Status health() const { return failed_ ? failure_.get() : Status(); }
  // Fails while the device is full or hangs, which may pass.
  Status progress() const;
  uint64_t bytes_written() const { return bytes_written_; }

 private:
  Status read_sectors(uint64_t offset, MutableBytes out) override {
    return timed([&] { return device_->read(offset, out); });
  }
  bool start_read_sectors(uint64_t offset, MutableBytes out, ReadDone& done) override;
  Status write_sectors(uint64_t offset, Bytes data) override;
  // Runs a request, and lets progress() see for how long it has been running.
  template <class Request>
  Status timed(const Request& request) {
    const RequestsInFlight::Ticket ticket = in_flight_.add(runtime_.now());
    Status outcome = request();
    in_flight_.remove(ticket);
    return outcome;
  }
  Result<bool> if_space(uint64_t bytes, const std::function<Status()>& request);
  Status out_of_space() const;
  // Makes a failure permanent.
  Status latch(const Status& status);

  Runtime& runtime_;
  RequestsInFlight in_flight_;  // outlives device_, whose end completes the started reads
  std::unique_ptr<Device> device_;
  IoLock flush_lock_{runtime_};
  std::atomic<bool> failed_ = false;
  Shared<Status> failure_;
  std::atomic<Instant> wait_for_space_until_ = Instant::min();
  std::atomic<int> waiting_for_space_ = 0;
  std::atomic<uint64_t> bytes_written_ = 0;
};

}  // namespace dormouse
