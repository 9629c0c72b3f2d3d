// Writes data from the log straight to one volume's disk, past the sets. Only the holder of the
// volume's compaction_lock may use it. It holds the disk's writer lock from its first write until
// finish(), and nothing is durable before finish().
#pragma once

#include <optional>

#include "cache/reclaim/disk_writer.h"

namespace dormouse {

class DirectWriteBack {
 public:
  // The data to be written is that of the log's entries before position `before`.
  DirectWriteBack(Store& store, Volume& volume, uint64_t before, WakeReason reason)
      : store_(store), volume_(volume), before_(before), reason_(reason) {
    volume_.writing_back_since = store_.runtime.now();
  }
  ~DirectWriteBack() { volume_.writing_back_since = kNever; }
  DirectWriteBack(const DirectWriteBack&) = delete;
  DirectWriteBack& operator=(const DirectWriteBack&) = delete;

  Status write(Range range, Bytes data);
  Status zero(Range range, RecordKind kind);
  // Flushes the disk, and then drops the written ranges from the sets and from the log. More writes
  // may follow.
  Status finish();
  // True if it is time to call finish(), because clients may be waiting for room in the log, or
  // because the disk has enough to flush.
  bool due() const;
  // True if some entries have left the log.
  bool succeeded() const { return succeeded_; }

 private:
  template <class Request>
  Status attempt(Range range, Request request);

  Store& store_;
  Volume& volume_;
  const uint64_t before_;
  const WakeReason reason_;
  std::optional<DiskWriter> writer_;
  Instant began_;  // when writer_ was acquired
  bool succeeded_ = false;
  RangeSet written_;
  RangeSet failed_;
  int failures_in_a_row_ = 0;
  Status last_failure_;
};

}  // namespace dormouse
