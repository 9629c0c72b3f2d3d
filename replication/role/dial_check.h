// Checks that a standby can reach its peer. In a session only the active node dials, so a wrong
// pair.peer on the standby would otherwise not show until after a failover. One thread calls
// run_if_due(), which may wait for the network. Any thread may call problems().
#pragma once

#include "replication/session/standby_session.h"

namespace dormouse {

class DialCheck {
 public:
  DialCheck(PairContext& context, const PairStateStore& pair_state)
      : context_(context), pair_state_(pair_state) {}

  // `session` is null if this node is not a standby, and any earlier failure is then forgotten.
  void run_if_due(const StandbySession* session);
  Problems problems() const;

 private:
  PairContext& context_;
  const PairStateStore& pair_state_;
  Instant due_at_;
  bool failed_last_time_ = false;
  Shared<Status> failure_;
};

}  // namespace dormouse
