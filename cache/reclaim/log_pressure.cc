#include "cache/reclaim/log_pressure.h"

namespace dormouse {
namespace {
// How long a volume's disk may keep the tail waiting, when other volumes need the room.
constexpr Duration kPatienceWithDisk = 200ms;
// Above this fullness the largest frame may not fit, so the log is compacted however much is stuck.
constexpr double kAlwaysCompactAbove = 0.72;

double scale_to_rest(double share, double stuck_share) {
  return share / (Log::kClientLimit - std::min(stuck_share, kAlwaysCompactAbove)) *
         Log::kClientLimit;
}
}  // namespace

bool LogPressure::write_back_overdue(const Volume& volume) const {
  return store_.volumes.several() &&
         volume.writing_back_since.load() <= store_.runtime.now() - kPatienceWithDisk;
}

bool LogPressure::is_stuck(const Volume& volume) const {
  return volume.disk.online() && (volume.disk.impaired() || write_back_overdue(volume));
}

void LogPressure::measure_stuck_share() {
  uint64_t weight = 0;
  for (const Volume* volume : store_.volumes.all()) {
    if (is_stuck(*volume)) weight += store_.log.live().of(volume->id);
  }
  stuck_share_ = store_.log.share_of(weight, 0);
}

double LogPressure::scale_to_usable_part(double share) const {
  return scale_to_rest(share, stuck_share_);
}

double LogPressure::effective_fullness() const {
  const double stuck = std::min(stuck_share_.load(), kAlwaysCompactAbove);
  return scale_to_rest(store_.log.fullness() - stuck, stuck);
}

bool LogPressure::needs_compaction() const {
  return effective_fullness() > Log::kCompactAbove || store_.log.fullness() > kAlwaysCompactAbove;
}

}  // namespace dormouse
