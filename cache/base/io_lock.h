#pragma once

#include <mutex>

#include "cache/base/runtime.h"

namespace dormouse {

// A lock that may be held across I/O and sleeps, unlike a Mutex. Threads get it in the order in
// which they asked.
class IoLock {
 public:
  explicit IoLock(Runtime& runtime) : turn_changed_(runtime.make_condition()) {}

  void lock() {
    const Lock lock(mutex_);
    const uint64_t ticket = next_ticket_++;
    while (ticket != turn_) turn_changed_->wait(mutex_);
  }
  bool try_lock() {
    const Lock lock(mutex_);
    if (next_ticket_ != turn_) return false;
    ++next_ticket_;
    return true;
  }

  void unlock() {
    const Lock lock(mutex_);
    ++turn_;
    turn_changed_->notify_all();
  }

 private:
  Mutex mutex_;
  std::unique_ptr<Condition> turn_changed_;
  uint64_t next_ticket_ GUARDED_BY(mutex_) = 0;
  uint64_t turn_ GUARDED_BY(mutex_) = 0;
};

using IoGuard = std::unique_lock<IoLock>;

}  // namespace dormouse
