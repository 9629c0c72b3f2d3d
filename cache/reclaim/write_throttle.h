// Slows writers smoothly towards the rate of compaction as the log fills, so that they do not run
// at full speed and then stall on a full log. Any thread may call it.
#pragma once

#include "cache/reclaim/log_pressure.h"

namespace dormouse {

class WriteThrottle {
 public:
  WriteThrottle(const Store& store, const LogPressure& pressure)
      : store_(store), pressure_(pressure) {}

  // Called before each write. It sleeps if the log is filling up, for 100 ms at most.
  void delay_write(uint64_t bytes);
  // A caller that must not sleep writes only while no pause is due, and then counts its write. That
  // returns how long the next write is to wait.
  bool pause_is_due() const;
  Duration count_write(uint64_t bytes);
  // Compaction has freed this share of the log in this time. Only one thread may call this.
  void note_freed(double share, Duration taken);

 private:
  const Store& store_;
  const LogPressure& pressure_;
  std::atomic<double> freed_share_per_second_ = 0;  // 0 until the first measurement
  mutable Mutex mutex_;
  Instant next_write_at_ GUARDED_BY(mutex_);
};

}  // namespace dormouse
