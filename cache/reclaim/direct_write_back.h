#pragma once

#include "cache/store/store.h"

namespace dormouse {

// Writes log data straight to one volume's disk, past the sets. Holds the disk's writer lock from
// its first write until finish(). For the holder of the volume's compaction_lock.
class DirectWriteBack {
 public:
  // What is written stands for the log's entries before position `before`.
  DirectWriteBack(Store& store, Volume& volume, uint64_t before, WakeReason reason)
      : store_(store), volume_(volume), before_(before), reason_(reason) {
    volume_.writing_back_since = store_.runtime.now();
  }
  ~DirectWriteBack() { volume_.writing_back_since = kNever; }
  DirectWriteBack(const DirectWriteBack&) = delete;
  DirectWriteBack& operator=(const DirectWriteBack&) = delete;

  Status write(Range range, Bytes data);
  Status zero(Range range, RecordKind kind);
  // Flushes the disk, then drops the older copies from the sets and the entries from the log.
  // More writes may follow.
  Status finish();
  // It is time for finish(), since writers may be waiting for what has been written to leave, or
  // the disk has enough to flush.
  bool due() const;
  // Some entries have left the log.
  bool succeeded() const { return succeeded_; }

 private:
  template <class Request>
  Status attempt(Range range, Request request);

  Store& store_;
  Volume& volume_;
  const uint64_t before_;
  const WakeReason reason_;
  IoGuard writer_;
  uint64_t ticket_ = 0;
  Instant began_;  // to hold the lock
  bool succeeded_ = false;
  RangeSet written_;
  RangeSet failed_;
  int failures_in_a_row_ = 0;
  Status last_failure_;
};

}  // namespace dormouse
