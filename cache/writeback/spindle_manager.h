#pragma once

#include "cache/read/filler.h"
#include "cache/read/read_ahead.h"
#include "cache/writeback/volume_write_back.h"

namespace dormouse {

// Looks after one spindle: does the work that is cheap while it spins, then lets it sleep. A disk
// that cannot sleep has its dirty data written back whenever clients are quiet. Thread-safe.
class SpindleManager {
 public:
  SpindleManager(Store& store, Activity& activity, VolumeWriteBack& write_back, Filler& filler,
                 Spindle& spindle);
  void start();
  void stop() { worker_.stop(); }

  // The operator's wish, which the policy and the budget do not hold up.
  Status sleep_now();
  // Writes everything back soon, waking the disk if it must.
  void request_write_back(WakeReason reason);

  void note_miss(Range range);
  void warm_up(const Ranges& ranges) { warm_up_ranges_.set(ranges); }
  void without_background_work(const std::function<void()>& action);

  Spindle& spindle() const { return spindle_; }

 private:
  Duration step();
  std::vector<Volume*> volumes() const;
  bool dirty() const;
  // False if it failed, or is waiting after a failure.
  bool write_back(WakeReason reason, const KeepGoing& keep_going);
  bool load_something();
  uint64_t load(Range range);
  Status write_back_and_sleep(bool unless_needed);

  Store& store_;
  Activity& activity_;
  VolumeWriteBack& write_back_;
  Filler& filler_;
  Spindle& spindle_;
  Mutex mutex_;
  ReadAhead read_ahead_ GUARDED_BY(mutex_);
  Shared<Ranges> warm_up_ranges_;
  Shared<std::optional<WakeReason>> requested_;

  IoLock work_lock_;  // over the rest
  Instant dirty_since_ = kNever;
  Instant next_state_check_;
  Ranges to_load_;  // the next wish last
  uint64_t demands_seen_ = 0;
  std::optional<WakeReason> unmet_;  // by a write-back that failed
  int64_t failures_in_a_row_ = 0;
  Instant write_back_retry_at_;
  Backoff write_back_backoff_{1s, 60s};
  Instant sleep_retry_at_;
  Backoff sleep_backoff_{10s, 1h};
  Worker worker_;
};

}  // namespace dormouse
