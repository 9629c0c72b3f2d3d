#pragma once

#include <deque>

#include "cache/base/mutex.h"
#include "cache/base/range_set.h"
#include "cache/ring/record.h"

namespace dormouse {

// Remembers, across crashes, where this node may differ from its mirror. It costs no I/O of its
// own: the log is the record of intent. Every logged record is either
//  - settled: both nodes are known to hold it durably;
//  - in the changed set, which checkpoints store; or
//  - still in the log, after the *accounted* sequence number, where recovery will find it.
// The set widens its runs rather than outgrow the superblock record. Thread-safe.
class OutOfSyncMap {
 public:
  OutOfSyncMap(const Ranges& changed, uint64_t accounted_sequence);

  // Told of every record, in order, before it enters the log.
  void note(const std::vector<Record>& records);

  // Records after `sequence` are being mirrored, and will be settled or abandoned.
  void track_after(uint64_t sequence);
  // Only after a checkpoint that followed the logging of the last record not being mirrored.
  void mark_durable_on_both(uint64_t sequence);
  void stop_tracking();

  void add(const Ranges& ranges);
  void remove(const Ranges& ranges);
  Ranges ranges(size_t limit = SIZE_MAX) const;
  uint64_t bytes() const;
  uint64_t accounted_sequence() const;

  struct Snapshot {
    Ranges changed;
    Ranges unconfirmed;  // of the records that the log is letting go of
    uint64_t accounted_sequence;
  };
  // What to store when the log is to begin after `tail_sequence`.
  Snapshot snapshot(uint64_t tail_sequence) const;

 private:
  struct Pending {
    uint64_t sequence;
    Range range;
  };
  void add_bounded(Range range) REQUIRES(mutex_);

  mutable Mutex mutex_;
  RangeSet changed_ GUARDED_BY(mutex_);
  std::deque<Pending> pending_ GUARDED_BY(mutex_);
  uint64_t tracking_after_ GUARDED_BY(mutex_) = UINT64_MAX;
  uint64_t accounted_ GUARDED_BY(mutex_);
  uint64_t noted_ GUARDED_BY(mutex_);
};

}  // namespace dormouse
