#include "cache/hdd/write_timing.h"

#include <algorithm>
#include <bit>

namespace dormouse {
namespace {
constexpr Duration kSlowWrite = 1s;
constexpr int kSlowWritesThatCount = 4;  // the first may have waited for a spin-up
constexpr Duration kSlownessLasts = 60s;
// These are pessimistic figures for a hard disk.
constexpr Duration kFlushTimePerWrite = 20ms;
constexpr double kFlushBytesPerSecond = 10e6;
constexpr Duration kFlushDueAt = 20s;
// A device cannot fill its buffer faster than this. Zeroing that returns sooner has therefore
// buffered only part of its range, and the flush has only that part to write.
constexpr double kBufferedBytesPerSecond = 4e9;
constexpr Duration kQuickZeroing = 100ms;
constexpr uint64_t kLargestZeroStep = GiB;
}  // namespace

void SlowWriteDetector::note_write(Instant began, Instant ended) {
  // Writes that are far apart may each have waited for a spin-up.
  if (last_slow_write_ < began - kSlownessLasts) slow_writes_in_a_row_ = 0;
  slow_writes_in_a_row_ = ended - began >= kSlowWrite ? slow_writes_in_a_row_ + 1 : 0;
  if (slow_writes_in_a_row_ > 0) last_slow_write_ = ended;
  slow_until_ =
      slow_writes_in_a_row_ >= kSlowWritesThatCount ? ended + kSlownessLasts : Instant::min();
}

// Every client's write asks this, so the clock is read only if the disk has been slow.
bool SlowWriteDetector::slow(Runtime& runtime) const {
  const Instant until = slow_until_;
  return until != Instant::min() && runtime.now() < until;
}

void FlushAllowance::note_write(uint64_t bytes) {
  allowance_ +=
      kFlushTimePerWrite + from_seconds(static_cast<double>(bytes) / kFlushBytesPerSecond);
}

void FlushAllowance::note_zeroing(uint64_t bytes, Duration taken) {
  note_write(std::min(bytes, static_cast<uint64_t>(seconds(taken) * kBufferedBytesPerSecond)));
}

bool FlushAllowance::flush_due() const { return allowance_ >= kFlushDueAt; }

void ZeroStep::note_success(uint64_t bytes, Duration taken, bool claims_to_be_quick) {
  if (taken >= kSlowWrite) {
    reset();
  } else if (taken < kQuickZeroing && claims_to_be_quick) {
    bytes_ = std::clamp(2 * std::bit_floor(bytes), bytes_.load(), kLargestZeroStep);
  }
}

}  // namespace dormouse
