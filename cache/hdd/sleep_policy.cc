#include "cache/hdd/sleep_policy.h"

#include <algorithm>

namespace dormouse {
namespace {
constexpr Duration kDay = 24h;
constexpr size_t kRememberedGaps = 64;
// Shorter pauses are inside one burst: no timeout would act on them, and they would crowd out the
// gaps that matter.
constexpr Duration kShortestGap = 1s;
}  // namespace

Duration PowerModel::break_even() const {
  const double extra_joules = (spin_up_watts - standby_watts) * seconds(spin_up_time) +
                              (spin_down_watts - standby_watts) * seconds(spin_down_time);
  return std::max(from_seconds(extra_joules / (spinning_watts - standby_watts)),
                  spin_up_time + spin_down_time);
}

const char* name_of(SleepSettings::Kind kind) {
  constexpr std::array kNames{"adaptive", "fixed", "never"};
  return kNames.at(static_cast<size_t>(kind));
}

SleepPolicy::SleepPolicy(const SleepSettings& settings, Instant now)
    : settings_(settings), last_demand_(now) {}

void SleepPolicy::note_demand(Instant begin, Instant end) {
  if (begin - last_demand_ >= kShortestGap) gaps_.push_back(begin - last_demand_);
  if (gaps_.size() > kRememberedGaps) gaps_.pop_front();
  last_demand_ = std::max(last_demand_, end);
}

void SleepPolicy::note_spin_up(Instant now) {
  spin_ups_.push_back(now);
  while (now - spin_ups_.front() >= kDay) spin_ups_.pop_front();
}

// Every sleep ends in a spin-up, so the disk may sleep only while the budget of the last 24 hours
// has a spin-up left.
Instant SleepPolicy::budget_allows_at() const {
  const uint64_t budget = settings_.max_spin_ups_per_day;
  if (budget == 0 || spin_ups_.size() < budget) return Instant::min();
  return spin_ups_[spin_ups_.size() - budget] + kDay;
}

// The timeout that would have cost least over the remembered gaps, in seconds of spinning.
Duration SleepPolicy::learnt_timeout() const {
  const Duration wake_cost = settings_.model.break_even();
  const auto cost = [&](Duration timeout) {
    // The sum includes one imagined endless gap, so that a longer timeout always has some cost.
    Duration total = timeout;
    for (const Duration gap : gaps_) total += gap <= timeout ? gap : timeout + wake_cost;
    return total;
  };
  Duration best = wake_cost;
  for (const Duration gap : gaps_) {
    const Duration just_beyond = std::max(gap + gap / 4, wake_cost);
    if (cost(just_beyond) < cost(best)) best = just_beyond;
  }
  return best;
}

Instant SleepPolicy::sleep_at() const {
  if (settings_.kind == SleepSettings::Kind::never) return kNever;
  const bool fixed = settings_.kind == SleepSettings::Kind::fixed;
  return std::max(last_demand_ + (fixed ? settings_.idle : learnt_timeout()), budget_allows_at());
}

}  // namespace dormouse
