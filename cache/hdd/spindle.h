// The power state of one physical disk, which the volumes on that disk share. Any thread may call
// it. A call that changes the state waits for the power driver, which may take many seconds, but
// the calls that only report never do.
#pragma once

#include <atomic>
#include <deque>

#include "cache/base/io_lock.h"
#include "cache/hdd/power_driver.h"
#include "cache/hdd/sleep_policy.h"

namespace dormouse {

// Why the disk is used. Any use wakes the disk, and the report gives this as the reason.
enum class WakeReason {
  read_miss,
  space,
  dirty_age,
  lost_redundancy,
  operator_request,
  write_through,
  resync,
  start,
  outside,      // the disk was found spinning, although nothing here had used it
  opportunity,  // the disk is spinning anyway, and this use does not postpone its sleep
};
const char* name_of(WakeReason reason);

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

  // Called when a disk has been plugged in, or plugged in again. The arguments are as for the
  // constructor.
  void replace_driver(std::unique_ptr<PowerDriver> driver, std::string why_none);

  // True if there is a power driver.
  bool controlled() const { return controlled_; }
  // When the latest spin-up should have ended.
  Instant spinning_by() const { return spinning_by_; }
  const SleepSettings& settings() const { return settings_; }
  // Asks the drive for its state, to see whether that works.
  Status test_driver();
  bool asleep() const;
  // When the policy would stop the disk, or kNever while the disk is in use or has no power
  // control.
  Instant sleep_at() const;
  // Stops the disk, whose writes the caller has flushed. Fails with Fault::refused if the disk is
  // in use, or has been needed since demands() returned `demands_seen`.
  Status sleep(uint64_t demands_seen);
  // Counts the uses, except those with WakeReason::opportunity.
  uint64_t demands() const;
  // Asks a sleeping disk whether something else has woken it.
  void check_still_asleep();
  // Called after a failed request. If something else has stopped the disk, this starts it and
  // returns true.
  bool restart_if_stopped(WakeReason reason);
  // Makes the power state unknown, because another node had the disk, or the disk was opened again.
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
    std::deque<Wake> wakes;  // the most recent wakes, the oldest first
  };
  Report report() const;

 private:
  void wake(WakeReason reason);
  void record_wake(WakeReason reason) REQUIRES(mutex_);
  // Checks that a command has succeeded, and that the drive does not report another state.
  Status confirm(const Status& command, PowerState expected);

  Runtime& runtime_;
  const SleepSettings settings_;
  const Instant created_;
  IoLock transition_;  // guards driver_, and is held across its calls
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
