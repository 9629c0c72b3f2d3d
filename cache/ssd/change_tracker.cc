#include "cache/ssd/change_tracker.h"

#include "cache/ssd/root.h"

namespace dormouse {

ChangeTracker::ChangeTracker(const Ranges& changed, uint64_t accounted_sequence)
    : accounted_(accounted_sequence), noted_(accounted_sequence) {
  changed_.add(changed);
}

void ChangeTracker::add_bounded(Range range) {
  changed_.add(range);
  if (changed_.run_count() > kMaxChangedRuns) changed_.coarsen(kMaxChangedRuns / 2);
}

void ChangeTracker::note(const std::vector<Record>& records) {
  const Lock lock(mutex_);
  const uint64_t known = noted_;  // records in a frame with placements may share a number
  for (const Record& record : records) {
    if (record.sequence <= known) continue;
    noted_ = std::max(noted_, record.sequence);
    if (record.sequence > following_after_) {
      pending_.push_back({record.sequence, record.range()});
    } else {
      add_bounded(record.range());
    }
  }
}

void ChangeTracker::follow_after(uint64_t sequence) {
  const Lock lock(mutex_);
  following_after_ = sequence;
}

void ChangeTracker::settle(uint64_t sequence) {
  const Lock lock(mutex_);
  while (!pending_.empty() && pending_.front().sequence <= sequence) pending_.pop_front();
  accounted_ = std::max(accounted_, std::min(sequence, noted_));
}

void ChangeTracker::abandon() {
  const Lock lock(mutex_);
  following_after_ = UINT64_MAX;
  for (const Pending& record : std::exchange(pending_, {})) add_bounded(record.range);
}

void ChangeTracker::add(const Ranges& ranges) {
  const Lock lock(mutex_);
  for (const Range range : ranges) add_bounded(range);
}

void ChangeTracker::remove(const Ranges& ranges) {
  const Lock lock(mutex_);
  for (const Range range : ranges) changed_.remove(range);
}

Ranges ChangeTracker::changed(size_t limit) const {
  const Lock lock(mutex_);
  return changed_.within(Range::everything(), limit);
}

uint64_t ChangeTracker::changed_bytes() const {
  const Lock lock(mutex_);
  return changed_.bytes();
}

uint64_t ChangeTracker::accounted_sequence() const {
  const Lock lock(mutex_);
  return accounted_;
}

ChangeTracker::Snapshot ChangeTracker::snapshot(uint64_t tail_sequence) const {
  const Lock lock(mutex_);
  RangeSet unsettled;
  for (const Pending& record : pending_) {
    if (record.sequence > tail_sequence) break;
    unsettled.add(record.range);
  }
  unsettled.coarsen(kMaxChangedRuns / 2);
  return {changed_.within(), unsettled.within(),
          pending_.empty() ? noted_ : pending_.front().sequence - 1};
}

}  // namespace dormouse
