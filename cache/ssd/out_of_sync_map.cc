#include "cache/ssd/out_of_sync_map.h"

#include "cache/ssd/superblock.h"

namespace dormouse {

OutOfSyncMap::OutOfSyncMap(const Ranges& changed, uint64_t accounted_sequence)
    : accounted_(accounted_sequence), noted_(accounted_sequence) {
  changed_.add(changed);
}

void OutOfSyncMap::add_bounded(Range range) {
  changed_.add(range);
  if (changed_.run_count() > kMaxOutOfSyncRuns) changed_.coarsen(kMaxOutOfSyncRuns / 2);
}

void OutOfSyncMap::note(const std::vector<Record>& records) {
  const Lock lock(mutex_);
  const uint64_t known = noted_;  // records in a frame with bulk_sets may share a number
  for (const Record& record : records) {
    if (record.sequence <= known) continue;
    noted_ = std::max(noted_, record.sequence);
    if (record.sequence > tracking_after_) {
      pending_.push_back({record.sequence, record.range()});
    } else {
      add_bounded(record.range());
    }
  }
}

void OutOfSyncMap::track_after(uint64_t sequence) {
  const Lock lock(mutex_);
  tracking_after_ = sequence;
}

void OutOfSyncMap::mark_durable_on_both(uint64_t sequence) {
  const Lock lock(mutex_);
  while (!pending_.empty() && pending_.front().sequence <= sequence) pending_.pop_front();
  accounted_ = std::max(accounted_, std::min(sequence, noted_));
}

void OutOfSyncMap::stop_tracking() {
  const Lock lock(mutex_);
  tracking_after_ = UINT64_MAX;
  for (const Pending& record : std::exchange(pending_, {})) add_bounded(record.range);
}

void OutOfSyncMap::add(const Ranges& ranges) {
  const Lock lock(mutex_);
  for (const Range range : ranges) add_bounded(range);
}

void OutOfSyncMap::remove(const Ranges& ranges) {
  const Lock lock(mutex_);
  for (const Range range : ranges) changed_.remove(range);
}

Ranges OutOfSyncMap::ranges(size_t limit) const {
  const Lock lock(mutex_);
  return changed_.within(Range::everything(), limit);
}

uint64_t OutOfSyncMap::bytes() const {
  const Lock lock(mutex_);
  return changed_.bytes();
}

uint64_t OutOfSyncMap::accounted_sequence() const {
  const Lock lock(mutex_);
  return accounted_;
}

OutOfSyncMap::Snapshot OutOfSyncMap::snapshot(uint64_t tail_sequence) const {
  const Lock lock(mutex_);
  RangeSet unconfirmed;
  for (const Pending& record : pending_) {
    if (record.sequence > tail_sequence) break;
    unconfirmed.add(record.range);
  }
  unconfirmed.coarsen(kMaxOutOfSyncRuns / 2);
  return {changed_.within(), unconfirmed.within(),
          pending_.empty() ? noted_ : pending_.front().sequence - 1};
}

}  // namespace dormouse
