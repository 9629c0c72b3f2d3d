// Carries out the operator's commands, except `promote`, which has promotion.h to itself. Any
// thread may call them, without holding the role lock. pair.h says what each one promises.
#pragma once

#include "replication/role/role_lock.h"
#include "replication/role/status_reporter.h"
#include "replication/role/transitions.h"
#include "replication/session/verify.h"

namespace dormouse {

class PairCommands {
 public:
  // Closing `stopping` ends every wait for a change of role.
  PairCommands(PairContext& context, PairStateStore& pair_state, Gate& gate, RoleLock& role_lock,
               Sessions& sessions, Transitions& transitions, const StatusReporter& reporter,
               Closer& stopping)
      : context_(context),
        pair_state_(pair_state),
        gate_(gate),
        role_lock_(role_lock),
        sessions_(sessions),
        transitions_(transitions),
        reporter_(reporter),
        stopping_(stopping) {}

  Status switchover();
  Status take_switchover();
  void leave();
  Status reconfigure(const std::function<Status()>& change);
  Status drain();
  Result<VerifyFindings> verify(const VerifyOptions& options, const Progress& progress);

 private:
  // Returns once `done` is true or the deadline has passed. Fails only if the node is stopping.
  Status wait_until(Instant deadline, const std::function<bool()>& done);

  PairContext& context_;
  PairStateStore& pair_state_;
  Gate& gate_;
  RoleLock& role_lock_;
  Sessions& sessions_;
  Transitions& transitions_;
  const StatusReporter& reporter_;
  Closer& stopping_;
};

}  // namespace dormouse
