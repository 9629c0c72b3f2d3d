#pragma once

#include <atomic>
#include <deque>

#include "cache/base/io_lock.h"
#include "cache/hdd/power_driver.h"
#include "cache/hdd/sleep_policy.h"

namespace dormouse {

// Why the disk is touched. Any use wakes it, and the wake is put down to this.
enum class WakeReason {
  read_miss,
  space,
  dirty_age,
  lost_redundancy,
  operator_request,
  write_through,
  resync,
  start,
  outside,      // found spinning; not a use
  opportunity,  // because it is up anyway; does not postpone sleep
};
const char* name_of(WakeReason reason);

// The power state of one physical disk, shared by the volumes on it. Thread-safe.
class Spindle {
 public:
  // Without a driver the disk is taken to spin all the time; `why_none` says why.
  Spindle(Runtime& runtime, std::unique_ptr<PowerDriver> driver, const SleepSettings& settings,
          std::string why_none = {});

  // Wakes the disk if need be, and keeps it up while the object lives.
  class [[nodiscard]] Use {
   public:
    Use(Spindle& spindle, WakeReason reason);
    ~Use();
    Use(const Use&) = delete;
    Use& operator=(const Use&) = delete;

   private:
    Spindle& spindle_;
    const WakeReason reason_;
    const Instant began_;
  };

  // For a disk that has been plugged in, or plugged in again. The arguments are the constructor's.
  void replace_driver(std::unique_ptr<PowerDriver> driver, std::string why_none);

  bool controlled() const { return controlled_; }
  // When the latest spin-up should have ended.
  Instant spinning_by() const { return spinning_by_; }
  const SleepSettings& settings() const { return settings_; }
  // Asks the drive for its state, to see whether that works.
  Status test_driver();
  bool asleep() const;
  Instant sleep_at() const;
  // Stops the disk, whose writes the caller has flushed. Fault::refused if it is in use or has
  // been needed since demands() returned `demands_seen`.
  Status sleep(uint64_t demands_seen);
  uint64_t demands() const;
  // Asks a sleeping disk whether something else has woken it.
  void check_still_asleep();
  // After a failed request: starts the disk if something else has stopped it, and says so.
  bool restart_if_stopped(WakeReason reason);
  // Another node has been in charge of the disk.
  void forget_state();

  struct Wake {
    Instant at;
    WakeReason reason;
    Duration slept;
  };
  struct Report {
    PowerState state;
    std::string driver;
    std::string problem;
    uint64_t spin_ups;
    Duration asleep_total;
    Duration asleep_now;
    double estimated_joules;
    std::deque<Wake> wakes;  // the latest, oldest first
  };
  Report report() const;

 private:
  void wake(WakeReason reason);
  void note_woken(WakeReason reason) REQUIRES(mutex_);
  Status confirm(const Status& command, PowerState expected);

  Runtime& runtime_;
  const SleepSettings settings_;
  const Instant created_;
  IoLock transition_;  // over the driver, and held across its calls
  std::unique_ptr<PowerDriver> driver_;
  std::atomic<bool> controlled_;
  std::atomic<Instant> spinning_by_;
  std::atomic<uint64_t> failed_wakes_ = 0;

  mutable Mutex mutex_;
  SleepPolicy policy_ GUARDED_BY(mutex_);
  PowerState state_ GUARDED_BY(mutex_);
  bool stopping_ GUARDED_BY(mutex_) = false;
  uint64_t users_ GUARDED_BY(mutex_) = 0;
  uint64_t demands_ GUARDED_BY(mutex_) = 0;
  uint64_t spin_ups_ GUARDED_BY(mutex_) = 0;
  Instant fell_asleep_ GUARDED_BY(mutex_);
  Duration asleep_total_ GUARDED_BY(mutex_){};
  std::deque<Wake> wakes_ GUARDED_BY(mutex_);
  std::string problem_ GUARDED_BY(mutex_);
  std::string driver_name_ GUARDED_BY(mutex_);
};

}  // namespace dormouse
