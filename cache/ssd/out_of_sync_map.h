// Remembers, across crashes, where this node may differ from its peer. Any thread may call it, and
// no call waits. It does no I/O of its own: checkpoints store its ranges, and the log is the record
// of what has changed since.
//
// Invariants, which out_of_sync_map.cc checks where it cites their numbers:
//  1. Every logged record is known to be durable on both nodes, or is covered by ranges that the
//     last checkpoint stored, or is still in the log after the accounted sequence number. Recovery
//     adds the records of the last kind to the map.
//  2. The accounted sequence number never passes a record that has not been noted, or that is
//     pending, which means that the peer has yet to confirm it.
//  3. Pending records are kept in the order of their sequence numbers.
//  4. The map may cover too much, but never too little. When there are too many runs for the
//     superblock, it widens them.
#pragma once

#include <deque>

#include "cache/base/mutex.h"
#include "cache/base/range_set.h"
#include "cache/ring/record.h"

namespace dormouse {

class OutOfSyncMap {
 public:
  // Recovery calls this once, before anything else.
  void restore(const Ranges& ranges, uint64_t accounted_sequence);

  // Must be called for every record, in order, before the record enters the log. A record that has
  // been noted before is ignored.
  void note(const std::vector<Record>& records);

  // The records after `sequence` are being mirrored, so they become pending instead of joining the
  // map.
  void track_after(uint64_t sequence);
  // Dismisses the pending records up to `sequence`. This also accounts for the records from before
  // the tracking began, so a checkpoint must have stored those first.
  void mark_durable_on_both(uint64_t sequence);
  // Adds the pending records to the map, as it will every later record.
  void stop_tracking();

  void add(const Ranges& ranges);
  void remove(const Ranges& ranges);
  Ranges ranges(size_t limit = SIZE_MAX) const;
  uint64_t bytes() const;
  // Recovery need not add the records up to this sequence number to the map.
  uint64_t accounted_sequence() const;

  struct Snapshot {
    Ranges out_of_sync;
    // The ranges of the pending records that the log is letting go of. Recovery adds them to the
    // map, unless a later frame accounts for every record before the tail.
    Ranges unconfirmed;
    uint64_t accounted_sequence;
  };
  // What a checkpoint must store if the log is to begin after `tail_sequence`.
  Snapshot snapshot(uint64_t tail_sequence) const;

 private:
  struct Pending {
    uint64_t sequence;
    Range range;
  };
  void add_bounded(Range range) REQUIRES(mutex_);

  mutable Mutex mutex_;
  RangeSet ranges_ GUARDED_BY(mutex_);
  std::deque<Pending> pending_ GUARDED_BY(mutex_);
  uint64_t tracking_after_ GUARDED_BY(mutex_) = UINT64_MAX;
  uint64_t accounted_ GUARDED_BY(mutex_) = 0;
  uint64_t noted_ GUARDED_BY(mutex_) = 0;  // the newest record that note() has seen
};

}  // namespace dormouse
