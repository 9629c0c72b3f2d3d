// Writes bulk data to the SSD once, instead of first to the log and then to the sets. The sets that
// a run of the ring's records fills completely are written into free slots and flushed. One frame
// then logs where they are, together with the rest of the run, and so commits all of the run or
// none of it. Only the thread that runs a commit round may call it.
#pragma once

#include "cache/reclaim/compactor.h"

namespace dormouse {

class BulkWriter {
 public:
  BulkWriter(Store& store, Compactor& compactor, SetCleaner& cleaner);

  // Writes some of the records after sequence number `logged` in bulk, and returns the last of
  // them, which is then durable. Returns `logged` if a bulk write would not pay, or if too few
  // slots are free. It never waits for a hard disk.
  Result<uint64_t> write_after(uint64_t logged);

 private:
  // The sets that `run` fills with data, and that their volumes may take in bulk.
  Ranges whole_sets(const Batch& run) const;
  bool in_log(Range set) const;
  // True if `sets` are enough to repay the second flush, and the rest of the run fits in one frame.
  bool worthwhile(const Batch& run, const Ranges& sets) const;
  Result<std::vector<BulkSet>> write_sets(const Batch& run, const Ranges& sets);

  Store& store_;
  Compactor& compactor_;
  SetCleaner& cleaner_;
  const uint64_t least_bytes_;
  Buffer images_;  // for sets that have to be put together
};

}  // namespace dormouse
