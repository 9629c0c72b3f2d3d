#pragma once

#include <atomic>

#include "cache/base/runtime.h"

namespace dormouse {

// Decides how long a batch is held back for more writes when no other batch is in flight.
//
// When the processors are what writers wait for, rather than the link, few writes arrive during a
// round trip, and small batches then cost yet more processor time. So each round trip during which
// a write arrives raises the batch size to wait for by one, and any other round trip lowers it. The
// wait ends three round-trip times after the last acknowledgement, so a lone write goes at once.
class Gatherer {
 public:
  explicit Gatherer(Runtime& runtime) : runtime_(runtime), enough_(runtime.make_condition()) {}

  // Says that the ring has the records up to `sequence`. Any thread may call this.
  void note_arrival(uint64_t sequence);

  // True if await_batch() would return at once. Any thread may ask.
  bool has_batch(uint64_t sent) const;
  // True while writes come one at a time, and are acknowledged within kPollLimit.
  bool worth_polling() const { return worth_polling_; }

  // These two are for the thread that reads acknowledgements. `sent` is the last record that was
  // sent.
  void await_batch(uint64_t sent);
  void note_round_trip(Instant began, uint64_t sent);

 private:
  Runtime& runtime_;
  mutable Mutex mutex_;
  std::unique_ptr<Condition> enough_;
  uint64_t arrived_ GUARDED_BY(mutex_) = 0;
  uint64_t awaited_ GUARDED_BY(mutex_) = UINT64_MAX;
  uint64_t wanted_records_ GUARDED_BY(mutex_) = 1;
  Duration round_trip_ GUARDED_BY(mutex_){};
  Instant deadline_ GUARDED_BY(mutex_);
  std::atomic<bool> worth_polling_ = false;
};

}  // namespace dormouse
