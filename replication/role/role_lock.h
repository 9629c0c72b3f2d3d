// The lock that is held while a node decides on its role or changes it. It may be held across I/O,
// and any thread may take it.
//
// The RoleMachine can be reached only through this lock. A function that takes a `RoleMachine&`
// therefore runs with the lock held, even if it does not use the machine.
#pragma once

#include "cache/base/io_lock.h"
#include "replication/role/role_machine.h"

namespace dormouse {

class RoleLock {
 public:
  class Held {
   public:
    Held(IoLock& lock, RoleMachine& machine) : guard_(lock), machine_(machine) {}
    RoleMachine& operator*() const { return machine_; }
    RoleMachine* operator->() const { return &machine_; }

   private:
    const IoGuard guard_;
    RoleMachine& machine_;
  };

  RoleLock(Runtime& runtime, const PairSettings& settings)
      : lock_(runtime), machine_(settings, runtime.now()) {}
  [[nodiscard]] Held acquire() { return {lock_, machine_}; }

 private:
  IoLock lock_;
  RoleMachine machine_;
};

}  // namespace dormouse
