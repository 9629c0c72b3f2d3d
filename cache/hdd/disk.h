#pragma once

#include <array>
#include <atomic>
#include <list>

#include "cache/device/device.h"
#include "cache/hdd/io_threads.h"
#include "cache/hdd/spindle.h"

namespace dormouse {

// A volume's backing device, reached through its spindle. Takes addresses, and treats whatever
// lies past the volume's end as zeroes that need not be written. No call waits for the device
// longer than io_timeout() beyond its spin-up, and for a flush beyond the time that the unflushed
// writes may need. While the disk is down() requests fail at once.
// Thread-safe, but write(), zero(), commit() and flush() are for the holder of writer().
class Disk {
 public:
  enum class State {
    working,
    absent,      // it cannot be opened
    wrong,       // what can be opened is another disk, or has been changed
    unreadable,  // it fails every read
    hung,        // a request that was given up has not returned
  };
  using Opener = std::function<Result<std::unique_ptr<Device>>()>;

  // `volume` is what info() will say. Without a device, mark_down() must follow.
  Disk(Runtime& runtime, DeviceInfo volume, std::unique_ptr<Device> device,
       std::shared_ptr<Spindle> spindle, Duration io_timeout, Opener reopen);
  // From now on threads stay between requests, and `on_failure` is called when a request fails.
  void start(std::function<void()> on_failure);
  // For a stop: no request is waited for beyond `grace` from now.
  void stop_waiting(Duration grace) { threads_.give_up_at(runtime_.now() + grace); }

  Status read(Range range, MutableBytes out, WakeReason reason);
  // Returns once the disk really spins.
  Status spin_up();
  // The parts that may hold data. Never wakes the disk; if it sleeps, that is all of them.
  Ranges allocated(Range range);

  IoLock& writer() { return writer_; }
  Status write(Range range, Bytes data, WakeReason reason);
  Status zero(Range range, bool may_deallocate, WakeReason reason);
  // The most that zero() can be expected to do in a moment.
  uint64_t zero_step_bytes(bool may_deallocate) const { return zero_steps_.at(may_deallocate); }
  // So much is unflushed that more would delay the discovery of a hang. For the holder of writer().
  bool flush_due() const;
  // A write that was given up has not returned. For the holder of writer().
  bool write_may_land() const { return write_timed_out_ && threads_.hung(); }
  // Makes durable all that was written since failed_flushes() gave `ticket`. Fails if any flush
  // since then did, whoever asked for it. True if the fingerprint has changed.
  uint64_t failed_flushes() const { return failed_flushes_; }
  Result<bool> commit(uint64_t ticket);
  // Only empties the drive's cache, and vouches for no write.
  Status flush();

  // Fails if the disk hangs, or no place can be read.
  Result<std::vector<uint32_t>> read_fingerprint(uint64_t size_bytes);
  // From now on commit() keeps this up to date.
  void set_fingerprint(std::vector<uint32_t> samples) { samples_.set(std::move(samples)); }
  std::vector<uint32_t> fingerprint() const { return samples_.get(); }

  // A disk that two nodes share may be used only until this time. After it the disk is offline:
  // every request is refused and the device is left alone.
  void permit_until(Instant deadline) { permitted_until_ = deadline; }
  bool online() const { return runtime_.now() < permitted_until_.load(); }
  // Once offline, before the other node may write: sees that no write of ours can still land. That
  // takes for as long as a write hangs.
  void release() { std::ignore = release_by(kNever); }
  // The same, but false if a write that has been given up may still land at the deadline.
  [[nodiscard]] bool release_by(Instant deadline);
  // Reads even when offline, to compare notes with the node that has the disk.
  Status read_while_offline(Range range, MutableBytes out);

  State state() const { return threads_.hung() ? State::hung : state_.load(); }
  // No request is worth trying.
  bool down() const { return state() != State::working; }
  // Why the disk is down, or else the latest error once several writes in a row have failed.
  Status health() const;
  // Its latest writes have each taken a second or more.
  bool slow() const;
  // Dirty data cannot be counted on to leave for it: it is down, fails writes, or is slow.
  bool impaired() const { return down() || fails_writes() || slow(); }

  // Taking a disk out of use and back, for one thread. Between reopen() and mark_up(), only
  // probe(), inspect(), read_fingerprint(), device_info() and modification_stamp() reach the
  // device.
  //
  // True once for each run of failed requests.
  bool take_probe_request() { return probe_requested_.exchange(false); }
  // Fails unless some place on the disk can be read.
  Status probe();
  // Requests fail with `why` from now on. The device is closed, if it can be opened again.
  void mark_down(State state, const Status& why);
  bool can_reopen() const { return reopen_ != nullptr; }
  Status reopen();
  Status inspect(Range range, MutableBytes out);
  // Makes the open device the one that info() describes, without letting requests through yet.
  void refresh_info();
  void mark_up();

  // Makes the volume `size_bytes` long, on `reopened` if that is not null: the same disk, opened
  // again after it has grown. A failure leaves the size as it was. For the holder of writer().
  Status resize(uint64_t size_bytes, std::unique_ptr<Device> reopened);
  // Lets go of the device, once the requests in progress have ended. The disk stays offline.
  void close();

  // With the volume's size, which may be less than the device's.
  const DeviceInfo& info() const { return *info_; }
  // Of the device as it was last opened; empty if it never was.
  DeviceInfo device_info() const { return device_info_.get(); }
  uint64_t device_bytes() const { return device_info().size_bytes; }
  // 0 if the device keeps none.
  Result<uint64_t> modification_stamp();
  // The same, for a stop, which may have used up its patience on another disk. 0 on a failure.
  uint64_t final_modification_stamp();
  Spindle& spindle() { return *spindle_; }
  const Spindle& spindle() const { return *spindle_; }
  Duration io_timeout() const { return io_timeout_; }

  struct Traffic {
    std::atomic<uint64_t> requests;
    std::atomic<uint64_t> bytes_read;
    std::atomic<uint64_t> bytes_written;
    std::atomic<uint64_t> errors;
  };
  const Traffic& traffic() const { return traffic_; }

 private:
  // It runs on another thread, and may outlive the disk.
  using Request = std::function<Status(Device&)>;
  using Kind = IoThreads::Kind;
  static constexpr uint64_t kLeastZeroStep = 8 * MiB;

  void use(std::unique_ptr<Device> device);
  void describe(DeviceInfo volume);
  void drop_devices();
  Range on_device(Range range) const;
  bool fails_writes() const;
  Status usable() const;
  Status timed_out() const;
  Instant spinning_by();
  Status call(Kind kind, Request run, Duration extra_time = {});
  Status request(Kind kind, WakeReason reason, const Request& run, bool is_flush = false);
  static Status read_with(Range offsets, MutableBytes out,
                          const std::function<Status(Request)>& submit);
  Status inspect_offsets(Range offsets, MutableBytes out);
  // Without offsets it is a flush.
  Status change(Range offsets, WakeReason reason, const Request& run);
  Status zero_step(Range offsets, bool may_deallocate, WakeReason reason);
  void note_unflushed(uint64_t bytes);
  Result<uint32_t> read_sample(Range offsets, WakeReason reason);

  Runtime& runtime_;
  const std::shared_ptr<Spindle> spindle_;
  const Duration io_timeout_;
  const Opener reopen_;
  Shared<std::function<void()>> on_failure_;
  Shared<std::shared_ptr<Device>> device_;
  Shared<DeviceInfo> device_info_;
  std::atomic<const DeviceInfo*> info_;
  std::atomic<State> state_ = State::working;  // never hung, which the threads know
  Shared<Status> why_down_;
  std::atomic<bool> closed_ = false;
  std::atomic<bool> probe_requested_ = false;
  std::atomic<Instant> permitted_until_ = kNever;
  std::atomic<Instant> last_call_ = Instant::min();
  std::atomic<Instant> self_started_by_ = Instant::min();
  // Without and with deallocation, since a device may be quick at only one of them.
  std::array<std::atomic<uint64_t>, 2> zero_steps_{kLeastZeroStep, kLeastZeroStep};
  Traffic traffic_{};

  IoLock writer_;  // over the plain members below
  // Earlier ones are kept: the first device holds the lock, and callers may be looking at an info.
  std::vector<std::shared_ptr<Device>> devices_;
  std::list<DeviceInfo> infos_;
  Ranges sample_ranges_;
  uint32_t stale_samples_ = 0;  // a bit for each place
  bool unflushed_ = false;      // a needless flush can wake a disk
  Duration flush_allowance_{};  // what the unflushed writes may take, if the device buffers them
  bool write_timed_out_ = false;
  int slow_writes_in_a_row_ = 0;
  Instant last_slow_write_ = Instant::min();
  std::atomic<Instant> slow_until_ = Instant::min();
  std::atomic<uint64_t> failed_flushes_ = 0;
  std::atomic<uint64_t> failures_in_a_row_ = 0;
  Shared<Status> last_failure_;
  Shared<std::vector<uint32_t>> samples_;
  IoThreads threads_;
};

// Opens a device on one of `threads`. Fault::timeout if that takes longer than `limit`.
Result<std::unique_ptr<Device>> open_within(Runtime& runtime, IoThreads& threads, Duration limit,
                                            const std::string& location, Disk::Opener open);

}  // namespace dormouse
