#pragma once

#include "cache/flow/store.h"

namespace dormouse {

// Writes log data straight to one volume's disk, past the sets. Holds the disk's writer lock from
// its first write until finish(). One thread.
class Spill {
 public:
  // What is written stands for the log's entries before position `before`.
  Spill(Store& store, Volume& volume, uint64_t before, Need need)
      : store_(store), volume_(volume), before_(before), need_(need) {}

  Status write(Range range, Bytes data);
  Status zero(Range range, RecordKind kind);
  // Flushes the disk, then drops the older copies from the sets and the entries from the log.
  Status finish();

  Volume& volume() const { return volume_; }

 private:
  template <class Request>
  Status attempt(Range range, Request request);

  Store& store_;
  Volume& volume_;
  const uint64_t before_;
  const Need need_;
  IoGuard writer_;
  uint64_t ticket_ = 0;
  RangeSet written_;
  RangeSet failed_;
  int failures_in_a_row_ = 0;
  Status last_failure_;
};

}  // namespace dormouse
