#pragma once

#include "cache/base/runtime.h"

namespace dormouse {

// Holds a batch back for more writes, where those are known to come.
//
// When the processors are what writers wait for, rather than the link, few of them arrive during a
// round trip, and small batches then cost yet more processor time. So each round trip during which
// a write arrives raises the size to wait for by one, and each other lowers it. The wait ends three
// round trips after the last, so a lone write goes at once.
class Gatherer {
 public:
  explicit Gatherer(Runtime& runtime) : runtime_(runtime), enough_(runtime.make_condition()) {}

  // The ring now has the records up to `sequence`. For any thread.
  void note_arrival(uint64_t sequence);

  // These two are for the thread that sends. `sent` is the last record that has gone.
  void await_batch(uint64_t sent);
  void note_round_trip(Instant began, uint64_t sent);

 private:
  Runtime& runtime_;
  Mutex mutex_;
  std::unique_ptr<Condition> enough_;
  uint64_t arrived_ GUARDED_BY(mutex_) = 0;
  uint64_t awaited_ GUARDED_BY(mutex_) = UINT64_MAX;
  uint64_t wanted_records_ GUARDED_BY(mutex_) = 1;
  Duration round_trip_ GUARDED_BY(mutex_){};
  Instant deadline_ GUARDED_BY(mutex_);
};

}  // namespace dormouse
