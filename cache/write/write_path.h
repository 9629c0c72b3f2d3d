// The first half of a write: it waits for room, locks its pages, is copied into the write ring,
// updates the DRAM pages, and is confirmed by the mirror. On return the write survives a kill of
// the process. The second half, which makes it survive a power cut, is the Committer's.
//
// Any number of threads may call it, and each call runs on the caller's thread. `mirror` may be
// null. cache/api/io_port.h has the contract as clients see it.
#pragma once

#include "cache/api/io_port.h"
#include "cache/dram/page_cache.h"
#include "cache/write/committer.h"

namespace dormouse {

class WritePath {
 public:
  WritePath(Store& store, PageCache& pages, RangeLock& page_locks, Activity& activity,
            SetCleaner& cleaner, Compactor& compactor, Committer& committer)
      : store_(store),
        pages_(pages),
        page_locks_(page_locks),
        activity_(activity),
        cleaner_(cleaner),
        compactor_(compactor),
        committer_(committer) {}

  // A long write enters the ring in pieces, so a failure may leave its first part written.
  Status write(Range range, Bytes data, Mirror* mirror);
  // The same without a mirror, but it declines rather than wait or fail. It returns the sequence
  // number of the write's last record.
  std::optional<uint64_t> try_write(Range range, Bytes data);
  // `kind` is RecordKind::zero or RecordKind::hole.
  Status zero(Range range, RecordKind kind, Mirror* mirror);
  // Writes what `produce` puts in its buffer, which is called with the range already locked.
  Status rewrite(Range range, const std::function<Status(MutableBytes)>& produce, Mirror* mirror);

 private:
  Status append(RecordKind kind, Range range, Bytes data, Mirror* mirror,
                const std::function<Status()>& once_locked = {});
  void update_pages(RecordKind kind, Range range, Bytes data, WriteMode mode);
  Status keep_waiting(const Volume& volume, Instant since, Mirror* mirror);

  Store& store_;
  PageCache& pages_;
  RangeLock& page_locks_;
  Activity& activity_;
  SetCleaner& cleaner_;
  Compactor& compactor_;
  Committer& committer_;
};

}  // namespace dormouse
