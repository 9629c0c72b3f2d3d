#include "cache/reclaim/write_throttle.h"

namespace dormouse {
namespace {
// Writers are slowed from the first fullness, and are held to the rate of compaction at the second.
constexpr double kThrottleFrom = 0.62;
constexpr double kThrottleFullyAt = 0.77;
// Shorter pauses add up until their sum is worth a system call.
constexpr Duration kShortestPause = 500us;
constexpr Duration kLongestPause = 100ms;
}  // namespace

void WriteThrottle::note_freed(double share, Duration taken) {
  // The harmonic mean of the old rate and the new gives a slow round more weight than a quick one.
  const double rate = share / seconds(taken + 1us);
  freed_share_per_second_ =
      freed_share_per_second_ == 0 ? rate : 2 / (1 / freed_share_per_second_ + 1 / rate);
}

Duration WriteThrottle::count_write(uint64_t bytes) {
  const double strength =
      (pressure_.effective_fullness() - kThrottleFrom) / (kThrottleFullyAt - kThrottleFrom);
  const double rate = freed_share_per_second_;
  if (strength <= 0 || rate == 0) return {};
  const Duration cost = from_seconds(store_.log.share_of(bytes, 1) / rate * strength);
  const Instant now = store_.runtime.now();
  const Lock lock(mutex_);
  next_write_at_ = std::min(std::max(next_write_at_, now) + cost, now + kLongestPause);
  return next_write_at_ - now;
}

void WriteThrottle::delay_write(uint64_t bytes) {
  if (const Duration pause = count_write(bytes); pause > kShortestPause)
    store_.runtime.sleep(pause);
}

bool WriteThrottle::pause_is_due() const {
  if (pressure_.effective_fullness() <= kThrottleFrom) return false;
  const Lock lock(mutex_);
  return next_write_at_ > store_.runtime.now() + kShortestPause;
}

}  // namespace dormouse
