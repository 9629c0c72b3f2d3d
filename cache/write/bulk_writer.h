#pragma once

#include "cache/reclaim/compactor.h"

namespace dormouse {

// Spares bulk writes the detour through the log. Sets that a run of the ring's records fills whole
// are written into free slots and flushed. One frame then logs where they are, with the rest of the
// run, and so commits all of it or none. For the thread that commits.
class BulkWriter {
 public:
  BulkWriter(Store& store, Compactor& compactor, SetCleaner& cleaner);

  // Makes some of the records after `logged` durable that way, and returns the last of them.
  // Returns `logged` if that would not pay, or sets are short. Never waits for a hard disk.
  Result<uint64_t> write_after(uint64_t logged);

 private:
  Ranges whole_sets(const Batch& run) const;
  bool in_log(Range set) const;
  bool worth_it(const Batch& run, const Ranges& sets) const;
  Result<std::vector<BulkSet>> write_sets(const Batch& run, const Ranges& sets);

  Store& store_;
  Compactor& compactor_;
  SetCleaner& cleaner_;
  const uint64_t least_bytes_;
  Buffer images_;
};

}  // namespace dormouse
