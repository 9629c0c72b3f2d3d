// Looks after one physical disk, on a thread of its own. While the disk spins, the manager does the
// work that is then cheap, which is write-back and read-ahead, and afterwards it lets the disk
// sleep. A disk that cannot sleep has its dirty data written back whenever clients are quiet. Any
// thread may call it.
#pragma once

#include "cache/read/filler.h"
#include "cache/read/read_ahead.h"
#include "cache/writeback/volume_write_back.h"

namespace dormouse {

class SpindleManager {
 public:
  SpindleManager(Store& store, Activity& activity, VolumeWriteBack& write_back, Filler& filler,
                 Spindle& spindle);
  void start();
  void stop() { worker_.stop(); }

  // Writes back and stops the disk for the operator, whatever the policy and the budget of spin-ups
  // say.
  Status sleep_now();
  // Writes everything back soon, waking the disk if it must.
  void request_write_back(WakeReason reason);

  // Tells read-ahead about a read that had to go to the disk.
  void note_miss(Range range);
  // Has these ranges loaded into the cache, in this order, while the disk spins anyway.
  void warm_up(const Ranges& ranges) { warm_up_ranges_.set(ranges); }
  // Runs `action` while the manager does nothing else.
  void without_background_work(const std::function<void()>& action);

  Spindle& spindle() const { return spindle_; }

 private:
  Duration step();
  // The volumes on this disk that can be used now.
  std::vector<Volume*> volumes() const;
  bool dirty() const;
  // Returns false if the write-back failed, or is pausing after an earlier failure.
  bool write_back(WakeReason reason, const KeepGoing& keep_going);
  bool prefetch_next();
  uint64_t prefetch(Range range);
  // With `unless_needed`, a demand for the disk ends the write-back and keeps the disk spinning.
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

  IoLock work_lock_;  // guards the members below
  Instant dirty_since_ = kNever;
  Instant next_state_check_;
  Ranges to_prefetch_;  // what is left of the warm-up, in reverse order
  uint64_t demands_seen_ = 0;
  std::optional<WakeReason> unmet_request_;  // the reason for a write-back that must be retried
  int64_t failures_in_a_row_ = 0;
  Instant write_back_retry_at_;
  Backoff write_back_backoff_{1s, 60s};
  Instant sleep_retry_at_;
  Backoff sleep_backoff_{10s, 1h};
  Worker worker_;
};

}  // namespace dormouse
