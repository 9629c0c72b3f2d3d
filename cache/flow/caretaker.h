#pragma once

#include "cache/flow/filler.h"
#include "cache/flow/read_ahead.h"
#include "cache/flow/write_back.h"

namespace dormouse {

// Looks after one spindle: does the work that is cheap while it spins, then lets it sleep. A disk
// that cannot sleep has its dirty data written back whenever clients are quiet. Thread-safe.
class Caretaker {
 public:
  Caretaker(Store& store, Activity& activity, WriteBack& write_back, Filler& filler,
            Spindle& spindle);
  void start();
  void stop() { worker_.stop(); }

  // The operator's wish, which the policy and the budget do not hold up.
  Status sleep_now();
  // Writes everything back soon, waking the disk if it must.
  void request_write_back(Need need);

  void note_miss(Range range);
  void wish_for(const Ranges& ranges) { wishes_.set(ranges); }
  void without_background_work(const std::function<void()>& action);

  Spindle& spindle() const { return spindle_; }

 private:
  Duration step();
  std::vector<Volume*> volumes() const;
  bool dirty() const;
  // False if it failed, or is waiting after a failure.
  bool write_back(Need need, const KeepGoing& keep_going);
  bool load_something();
  uint64_t load(Range range);
  Status settle_and_sleep(bool unless_needed);

  Store& store_;
  Activity& activity_;
  WriteBack& write_back_;
  Filler& filler_;
  Spindle& spindle_;
  Mutex mutex_;
  ReadAhead read_ahead_ GUARDED_BY(mutex_);
  Shared<Ranges> wishes_;
  Shared<std::optional<Need>> requested_;

  IoLock work_lock_;  // over the rest
  Instant dirty_since_ = kNever;
  Instant next_state_check_;
  Ranges to_load_;  // the next wish last
  uint64_t demands_seen_ = 0;
  std::optional<Need> unmet_;  // by a write-back that failed
  int64_t failures_in_a_row_ = 0;
  Instant write_back_retry_at_;
  Backoff write_back_backoff_{1s, 60s};
  Instant sleep_retry_at_;
  Backoff sleep_backoff_{10s, 1h};
  Worker worker_;
};

}  // namespace dormouse
