// A volume's backing device, with power control and timeouts added. A Disk takes the engine's
// addresses. Whatever lies past the volume's end reads as zeroes, and is not written.
//
// No call waits for the device longer than io_timeout(), plus the time to spin up, plus for a flush
// the time that the unflushed writes may need. While the disk is down(), requests fail at once.
//
// Any thread may call it, but only the holder of writer() may call write(), zero(), commit() and
// flush(). A write is durable only when commit() has succeeded.
#pragma once

#include <array>
#include <atomic>
#include <concepts>
#include <list>

#include "cache/device/device.h"
#include "cache/hdd/io_threads.h"
#include "cache/hdd/spindle.h"
#include "cache/hdd/write_timing.h"

namespace dormouse {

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

  // `volume` is what info() will return. If `device` is null, the caller must call mark_down()
  // next.
  Disk(Runtime& runtime, DeviceInfo volume, std::unique_ptr<Device> device,
       std::shared_ptr<Spindle> spindle, Duration io_timeout, Opener reopen);
  // From this call on, I/O threads stay between requests, and `on_failure` is called whenever a
  // request fails. Before it, no idle thread is kept, so that the process may fork.
  void start(std::function<void()> on_failure);
  // Called for a stop. No request is waited for beyond `grace` from now.
  void stop_waiting(Duration grace) { threads_.give_up_at(runtime_.now() + grace); }

  Status read(Range range, MutableBytes out, WakeReason reason);
  // Returns once the disk really spins.
  Status spin_up();
  // The parts of `range` that may hold data. It never wakes the disk, and returns the whole range
  // if the disk is asleep.
  Ranges allocated(Range range);

  IoLock& writer() { return writer_; }
  Status write(Range range, Bytes data, WakeReason reason);
  Status zero(Range range, bool may_deallocate, WakeReason reason);
  // The most that zero() can be expected to do in a moment.
  uint64_t zero_step_bytes(bool may_deallocate) const {
    return zero_steps_.at(may_deallocate).bytes();
  }
  // True if the holder of writer() should commit now; see FlushAllowance.
  bool flush_due() const { return flush_allowance_.flush_due(); }
  // True if a write has timed out and has not returned yet. Only the holder of writer() may ask.
  bool write_may_land() const { return write_timed_out_ && threads_.hung(); }
  // A writer reads this count before its first write, and passes it to commit().
  uint64_t failed_flushes() const { return failed_flushes_; }
  // Flushes the disk. It fails if any flush has failed since the count was read, whoever asked for
  // that flush, because the writes may then be lost. Returns true if the fingerprint has changed.
  Result<bool> commit(uint64_t failed_flushes_before);
  // Empties the drive's cache, as before a spin-down. Its success does not prove that any write is
  // durable.
  Status flush();

  // Reads the samples for a volume of this size. Fails if the disk hangs, or if no sample can be
  // read.
  Result<std::vector<uint32_t>> read_fingerprint(uint64_t size_bytes);
  // From this call on, commit() keeps the samples up to date.
  void set_fingerprint(std::vector<uint32_t> samples) { samples_.set(std::move(samples)); }
  std::vector<uint32_t> fingerprint() const { return samples_.get(); }

  // A disk that two nodes share may be used only until this time. After it the disk is offline:
  // every request is refused and the device is left alone.
  void permit_until(Instant deadline) { permitted_until_ = deadline; }
  bool online() const { return runtime_.now() < permitted_until_.load(); }
  // Called once the disk is offline, before the other node may write it. It returns when no write
  // from this node can still land, however long a write hangs.
  void release() { std::ignore = release_by(kNever); }
  // Like release(), but returns false if a write that timed out may still land at the deadline.
  [[nodiscard]] bool release_by(Instant deadline);
  // Reads even while the disk is offline, so that a standby can check that it sees the same disk as
  // the active node.
  Status read_while_offline(Range range, MutableBytes out);

  State state() const { return threads_.hung() ? State::hung : state_.load(); }
  // True if no request is worth trying.
  bool down() const { return state() != State::working; }
  // Fails with the reason why the disk is down, or with the latest error once several writes in a
  // row have failed.
  Status health() const;
  // True if the latest writes have each taken a second or more.
  bool slow() const { return slow_writes_.slow(runtime_); }
  // True if write-back cannot be relied on, because the disk is down, fails writes, or is slow.
  bool impaired() const { return down() || fails_writes() || slow(); }

  // The next group of methods takes a disk out of use and back, and only one thread may call them.
  // Between reopen() and mark_up(), only probe(), inspect(), read_fingerprint() and
  // modification_stamp() reach the device.
  //
  // Returns true if a request has failed since the last call, so that the disk should be probed.
  bool take_probe_request() { return probe_requested_.exchange(false); }
  // Reads up to five sectors across the disk, and fails if none can be read.
  Status probe();
  // Makes requests fail with `why`. It also closes the device, if the device can be opened again.
  void mark_down(State state, const Status& why);
  bool can_reopen() const { return reopen_ != nullptr; }
  Status reopen();
  // Reads even while the disk is down.
  Status inspect(Range range, MutableBytes out);
  // Makes info() describe the device that reopen() has opened.
  void refresh_info();
  // Lets requests through again.
  void mark_up();

  // Makes the volume `size_bytes` long, on `reopened` if that is not null: the same disk, opened
  // again after it has grown. A failure leaves the size as it was. The caller holds writer().
  Status resize(uint64_t size_bytes, std::unique_ptr<Device> reopened);
  // Lets go of the device, once the requests in progress have ended. The disk stays offline.
  void close();

  // Describes the device, but with the volume's size, which may be less than the device's.
  const DeviceInfo& info() const { return *info_; }
  // Describes the device as it was last opened. The result is empty if it has never been opened.
  DeviceInfo device_info() const { return device_info_.get(); }
  uint64_t device_bytes() const { return device_info().size_bytes; }
  // Returns 0 if the device keeps no stamp.
  Result<uint64_t> modification_stamp();
  // Reads the stamp during a stop. It allows itself a second, because another disk may have used up
  // the grace of the stop. Returns 0 on a failure.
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
  // A request runs on another thread, and may outlive the Disk.
  struct Request {
    template <std::invocable<Device&> Function>
    Request(Function function) : run(std::move(function)) {}

    std::function<Status(Device&)> run;
    // A read has a second form, which needs no thread if the device can start it.
    std::function<bool(Device&, Device::ReadDone)> start;
  };
  using Kind = IoThreads::Kind;
  using Devices = std::vector<std::shared_ptr<Device>>;

  void attach(std::unique_ptr<Device> device);
  void describe(DeviceInfo volume);
  void drop_devices();
  Range on_device(Range range) const;
  bool fails_writes() const;
  Status usable() const;
  Status timed_out() const;
  Instant spinning_by();
  Status call(Kind kind, Request request, Duration extra_time = {});
  Status request(Kind kind, WakeReason reason, const Request& run, bool is_flush = false);
  static Status read_with(Range offsets, MutableBytes out,
                          const std::function<Status(Request)>& submit);
  Status inspect_offsets(Range offsets, MutableBytes out);
  // Sends a write or a zeroing of `offsets`, or a flush if `offsets` is empty.
  Status modify(Range offsets, WakeReason reason, const Request& run);
  Status zero_step(Range offsets, bool may_deallocate, WakeReason reason);
  Result<uint32_t> read_sample(Range offsets, WakeReason reason);

  Runtime& runtime_;
  const std::shared_ptr<Spindle> spindle_;
  const Duration io_timeout_;
  const Opener reopen_;
  Shared<std::function<void()>> on_failure_;
  Shared<std::shared_ptr<Device>> device_;
  Shared<DeviceInfo> device_info_;
  std::atomic<const DeviceInfo*> info_;
  std::atomic<State> state_ = State::working;  // never `hung`, which state() learns from threads_
  Shared<Status> why_down_;
  std::atomic<bool> closed_ = false;
  std::atomic<bool> probe_requested_ = false;
  std::atomic<Instant> permitted_until_ = kNever;
  std::atomic<Instant> last_call_ = Instant::min();
  std::atomic<Instant> self_started_by_ = Instant::min();
  // There is a step for zeroing without deallocation and one for zeroing with it, since a device
  // may be quick at only one of them.
  std::array<ZeroStep, 2> zero_steps_;
  Traffic traffic_{};

  IoLock writer_;  // guards the members below that are neither atomic nor Shared
  // Earlier devices and descriptions are kept, because the first device holds the lock on the file,
  // and a caller may still have a reference from info().
  Devices devices_;
  std::list<DeviceInfo> infos_;
  Ranges sample_ranges_;
  uint32_t stale_samples_ = 0;  // a bit for each sample whose range has been written
  bool unflushed_ = false;      // avoids a needless flush, which can wake a disk
  FlushAllowance flush_allowance_;
  bool write_timed_out_ = false;
  SlowWriteDetector slow_writes_;
  std::atomic<uint64_t> failed_flushes_ = 0;
  std::atomic<uint64_t> failures_in_a_row_ = 0;
  Shared<Status> last_failure_;
  Shared<std::vector<uint32_t>> samples_;
  IoThreads threads_;
};

// Opens a device on one of `threads`. Fails with Fault::timeout if that takes longer than `limit`.
Result<std::unique_ptr<Device>> open_within(Runtime& runtime, IoThreads& threads, Duration limit,
                                            const std::string& location, Disk::Opener open);

}  // namespace dormouse
