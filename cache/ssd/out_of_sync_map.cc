#include "cache/ssd/out_of_sync_map.h"

#include "cache/ssd/superblock.h"

namespace dormouse {

void OutOfSyncMap::restore(const Ranges& ranges, uint64_t accounted_sequence) {
  const Lock lock(mutex_);
  CHECK(noted_ == 0 && ranges_.empty());
  accounted_ = noted_ = accounted_sequence;
  ranges_.add(ranges);
}

void OutOfSyncMap::add_bounded(Range range) {
  ranges_.add(range);
  if (ranges_.run_count() > kMaxOutOfSyncRuns) ranges_.coarsen(kMaxOutOfSyncRuns / 2);
}

void OutOfSyncMap::note(const std::vector<Record>& records) {
  const Lock lock(mutex_);
  // The loop compares with a fixed number, because the records of a frame with bulk sets may share
  // a sequence number.
  const uint64_t known = noted_;
  for (const Record& record : records) {
    if (record.sequence <= known) continue;
    noted_ = std::max(noted_, record.sequence);
    if (record.sequence > tracking_after_) {
      CHECK(pending_.empty() || pending_.back().sequence <= record.sequence);  // invariant 3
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
  for (const Range range : ranges) ranges_.remove(range);
}

Ranges OutOfSyncMap::ranges(size_t limit) const {
  const Lock lock(mutex_);
  return ranges_.within(Range::everything(), limit);
}

uint64_t OutOfSyncMap::bytes() const {
  const Lock lock(mutex_);
  return ranges_.bytes();
}

uint64_t OutOfSyncMap::accounted_sequence() const {
  const Lock lock(mutex_);
  return accounted_;
}

OutOfSyncMap::Snapshot OutOfSyncMap::snapshot(uint64_t tail_sequence) const {
  const Lock lock(mutex_);
  CHECK(accounted_ <= noted_);                                        // invariant 2
  CHECK(pending_.empty() || accounted_ < pending_.front().sequence);  // invariant 2
  RangeSet unconfirmed;
  for (const Pending& record : pending_) {
    if (record.sequence > tail_sequence) break;
    unconfirmed.add(record.range);
  }
  unconfirmed.coarsen(kMaxOutOfSyncRuns / 2);
  // Removing the middle of a run makes two, so the map may be above the superblock's limit.
  Ranges runs = ranges_.within();
  if (runs.size() > kMaxOutOfSyncRuns) {
    RangeSet widened = ranges_;
    widened.coarsen(kMaxOutOfSyncRuns);
    runs = widened.within();
  }
  return {std::move(runs), unconfirmed.within(),
          pending_.empty() ? noted_ : pending_.front().sequence - 1};
}

}  // namespace dormouse
