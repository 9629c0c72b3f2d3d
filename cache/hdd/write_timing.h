// What a Disk learns from how long its writes take, so that a sound disk is not taken for a hung
// one. These classes do no I/O. Only the holder of the disk's writer lock may call them, unless a
// method says otherwise.
#pragma once

#include <atomic>
#include <utility>

#include "cache/base/bytes.h"
#include "cache/base/runtime.h"

namespace dormouse {

// Tells a disk that crawls from one that had to spin up once.
class SlowWriteDetector {
 public:
  void note_write(Instant began, Instant ended);
  // True if the latest writes have each taken a second or more. Any thread may call this.
  bool slow(Runtime& runtime) const;

 private:
  int slow_writes_in_a_row_ = 0;
  Instant last_slow_write_ = Instant::min();
  std::atomic<Instant> slow_until_ = Instant::min();
};

// A device that buffers writes does their seeks and transfers during the flush. So a flush gets
// extra time, beyond the usual timeout, for each write that it covers.
class FlushAllowance {
 public:
  void note_write(uint64_t bytes);
  void note_zeroing(uint64_t bytes, Duration taken);
  // True if the allowance is so long that more writes would delay the discovery of a hang.
  bool flush_due() const;
  // Returns the extra time for a flush that begins now, and starts again from none.
  Duration take() { return std::exchange(allowance_, {}); }

 private:
  Duration allowance_{};
};

// How much to zero with one request. A device that claims to zero quickly may write the zeroes
// after all, so the step starts small, and grows only while requests are in fact quick.
class ZeroStep {
 public:
  // Any thread may call this.
  uint64_t bytes() const { return bytes_; }
  void note_success(uint64_t bytes, Duration taken, bool claims_to_be_quick);
  void reset() { bytes_ = kLeastBytes; }

 private:
  static constexpr uint64_t kLeastBytes = 8 * MiB;
  std::atomic<uint64_t> bytes_ = kLeastBytes;
};

}  // namespace dormouse
