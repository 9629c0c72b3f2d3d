// Carries out `dormouse promote`. Any thread may call it, without holding the role lock. A call may
// wait for the peer, etcd and the disk check. On success the node's epoch is durable and the node
// admits clients.
#pragma once

#include "replication/role/command_rules.h"
#include "replication/role/role_lock.h"
#include "replication/role/status_reporter.h"
#include "replication/role/transitions.h"

namespace dormouse {

class Promotion {
 public:
  // Closing `stopping` ends the waits for the peer.
  Promotion(PairContext& context, PairStateStore& pair_state, Arbitration& arbitration,
            RoleLock& role_lock, StatusBoard& board, PeerReports& reports, Sessions& sessions,
            Transitions& transitions, const StatusReporter& reporter, Closer& stopping)
      : context_(context),
        pair_state_(pair_state),
        arbitration_(arbitration),
        role_lock_(role_lock),
        board_(board),
        reports_(reports),
        sessions_(sessions),
        transitions_(transitions),
        reporter_(reporter),
        stopping_(stopping) {}

  Status promote(const PromoteOptions& options);

 private:
  Status become_active(const PromoteOptions& options);
  Status promote_initial(const PromoteOptions& options);
  Status promote_by_force(const PromoteOptions& options);
  // Applies --force and --overwrite-peer to a node that is serving already.
  Status promote_serving_node(const PromoteOptions& options);
  Status begin_forced_epoch(RoleMachine& role, uint64_t epoch);

  PairContext& context_;
  PairStateStore& pair_state_;
  Arbitration& arbitration_;
  RoleLock& role_lock_;
  StatusBoard& board_;
  PeerReports& reports_;
  Sessions& sessions_;
  Transitions& transitions_;
  const StatusReporter& reporter_;
  Closer& stopping_;
};

}  // namespace dormouse
