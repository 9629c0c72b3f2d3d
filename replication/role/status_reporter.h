// Builds a node's PairStatus, and lists everything that keeps the pair from being safe. It only
// reads. Any thread may call it, and no call waits for I/O or takes the role lock.
#pragma once

#include "replication/role/arbitration.h"
#include "replication/role/dial_check.h"
#include "replication/role/pair_status.h"
#include "replication/role/peer_listener.h"
#include "replication/role/sessions.h"

namespace dormouse {

class StatusReporter {
 public:
  StatusReporter(const PairContext& context, const PairStateStore& pair_state, const Gate& gate,
                 const Arbitration& arbitration, const StatusBoard& board, const Sessions& sessions,
                 const PeerListener& listener, const DialCheck& dial_check)
      : context_(context),
        pair_state_(pair_state),
        gate_(gate),
        arbitration_(arbitration),
        board_(board),
        sessions_(sessions),
        listener_(listener),
        dial_check_(dial_check) {}

  PairStatus status() const;
  // Returns the problems of this node alone, which the peer is told in each health report.
  Problems own_problems() const;

 private:
  // These two fill in what the session knows, and return the peer's latest health report.
  peer::HealthReport describe(const ActiveSession& session, PairStatus& status) const;
  static peer::HealthReport describe(const StandbySession& session, PairStatus& status);
  Problems all_problems(const PairStatus& status, const peer::HealthReport& peers_health) const;

  const PairContext& context_;
  const PairStateStore& pair_state_;
  const Gate& gate_;
  const Arbitration& arbitration_;
  const StatusBoard& board_;
  const Sessions& sessions_;
  const PeerListener& listener_;
  const DialCheck& dial_check_;
};

}  // namespace dormouse
