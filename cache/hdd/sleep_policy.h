// Decides when an idle disk should stop. The policy does no I/O and reads no clock, and one thread
// at a time may call it.
#pragma once

#include <array>
#include <deque>
#include <optional>

#include "cache/base/runtime.h"

namespace dormouse {

// The power that a disk draws. The defaults are those of a 3.5-inch drive.
struct PowerModel {
  double spinning_watts = 5.0;
  double standby_watts = 0.7;
  double spin_up_watts = 11.4;
  Duration spin_up_time = 3200ms;
  double spin_down_watts = 5.0;
  Duration spin_down_time = 0s;

  // The shortest gap in which stopping and starting again costs no more than spinning on.
  Duration break_even() const;
};

struct SleepSettings {
  enum class Kind { adaptive, fixed, never };
  static constexpr std::array kKinds{Kind::adaptive, Kind::fixed, Kind::never};
  Kind kind = Kind::adaptive;
  Duration idle = 10s;                 // the timeout of the `fixed` policy
  uint64_t max_spin_ups_per_day = 24;  // 0 for no limit
  Duration max_dirty_age = 24h;
  bool read_ahead = true;
  PowerModel model;
};

const char* name_of(SleepSettings::Kind kind);

class SleepPolicy {
 public:
  SleepPolicy(const SleepSettings& settings, Instant now);

  // Records a use that needed the disk, as opposed to work that was done because the disk was
  // spinning.
  void note_demand(Instant begin, Instant end);
  void note_spin_up(Instant now);
  // When to stop the disk unless it is needed first.
  Instant sleep_at() const;

 private:
  Duration learnt_timeout() const;
  Instant budget_allows_at() const;

  const SleepSettings settings_;
  Instant last_demand_;
  std::deque<Duration> gaps_;     // the recent gaps between demands, the oldest first
  std::deque<Instant> spin_ups_;  // those within a day of the most recent
};

}  // namespace dormouse
