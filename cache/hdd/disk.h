#pragma once

#include <atomic>
#include <list>

#include "cache/device/device.h"
#include "cache/hdd/spindle.h"

namespace dormouse {

// A volume's backing device, reached through its spindle. Takes addresses, and treats whatever
// lies past the device's end as zeroes that need not be written. Thread-safe, but write(), zero(),
// commit() and flush() are for the holder of writer().
class Disk {
 public:
  Disk(Runtime& runtime, std::unique_ptr<Device> device, std::shared_ptr<Spindle> spindle);

  Status read(Range range, MutableBytes out, Need need);
  // Returns once the disk really spins.
  Status spin_up();
  // The parts that may hold data. Never wakes the disk; if it sleeps, that is all of them.
  Ranges allocated(Range range);

  IoLock& writer() { return writer_; }
  Status write(Range range, Bytes data, Need need);
  Status zero(Range range, bool may_deallocate, Need need);
  // Makes durable all that was written since ticket() gave `ticket`. Fails if any flush since then
  // did, whoever asked for it. True if the fingerprint has changed.
  uint64_t ticket() const { return failed_flushes_; }
  Result<bool> commit(uint64_t ticket);
  // Only empties the drive's cache, and vouches for no write.
  Status flush();

  Result<std::vector<uint32_t>> read_fingerprint(uint64_t size_bytes);
  // From now on commit() keeps this up to date.
  void set_fingerprint(std::vector<uint32_t> samples) { samples_.set(std::move(samples)); }
  std::vector<uint32_t> fingerprint() const { return samples_.get(); }

  // A disk that two nodes share may be used only until this time. After it the disk is offline:
  // every request is refused and the device is left alone.
  void permit_until(Instant deadline) { permitted_until_ = deadline; }
  bool online() const { return runtime_.now() < permitted_until_.load(); }
  // Once offline, before the other node may write: sees that no write of ours can still land.
  void release();
  // Reads even when offline, to compare notes with the node that has the disk.
  Status glance(Range range, MutableBytes out);
  // The latest error, once several writes or flushes in a row have failed.
  Status health() const;

  // Goes on with the same disk, opened again after it has grown. For the holder of writer().
  Status grow(std::unique_ptr<Device> larger);
  // Lets go of the device, once the requests in progress have ended. The disk stays offline.
  void close();

  const DeviceInfo& info() const { return *info_; }
  uint64_t modification_stamp() const;
  Spindle& spindle() const { return *spindle_; }

  struct Traffic {
    std::atomic<uint64_t> requests;
    std::atomic<uint64_t> bytes_read;
    std::atomic<uint64_t> bytes_written;
    std::atomic<uint64_t> errors;
  };
  const Traffic& traffic() const { return traffic_; }

 private:
  void use(std::unique_ptr<Device> device);
  Range on_device(Range range) const;
  template <class Request>
  Status request(Need need, Request run, bool may_repeat = true);
  Status note_write(Range offsets, const Status& outcome);
  Result<uint32_t> read_sample(Range offsets, Need need);

  Runtime& runtime_;
  // Earlier ones are kept: the first holds the lock, and callers may be looking at its info.
  std::vector<std::shared_ptr<Device>> devices_;
  std::list<DeviceInfo> infos_;
  Shared<std::shared_ptr<Device>> device_;
  std::atomic<const DeviceInfo*> info_;
  const std::shared_ptr<Spindle> spindle_;
  std::atomic<Instant> permitted_until_ = kNever;
  Traffic traffic_{};

  IoLock writer_;
  Ranges sample_places_;
  uint32_t stale_samples_ = 0;  // a bit for each place
  bool unflushed_ = false;      // a needless flush can wake a disk
  std::atomic<uint64_t> failed_flushes_ = 0;
  std::atomic<uint64_t> failures_in_a_row_ = 0;
  Shared<Status> last_failure_;
  Shared<std::vector<uint32_t>> samples_;
};

}  // namespace dormouse
