// Holds the node's current session with its peer, which is an ActiveSession, a StandbySession or
// none. It starts and ends sessions, and tells the RoleMachine how each has ended. Any thread may
// look at the sessions, but starting or ending one needs the role lock.
#pragma once

#include "replication/role/peer_reports.h"
#include "replication/session/standby_session.h"

namespace dormouse {

class Sessions {
 public:
  // Every session is given `hooks`. Sessions fills in `avoid_rdma_because` itself.
  Sessions(PairContext& context, PairStateStore& pair_state, Gate& gate, StatusBoard& board,
           PeerReports& reports, ActiveSession::Options hooks)
      : context_(context),
        pair_state_(pair_state),
        gate_(gate),
        board_(board),
        reports_(reports),
        hooks_(std::move(hooks)) {}

  // These return null if there is no such session. A session that has failed is still returned,
  // until it is ended here.
  std::shared_ptr<ActiveSession> as_active() const { return as_active_.get(); }
  std::shared_ptr<StandbySession> as_standby() const { return as_standby_.get(); }
  // Returns null unless this node is active and its standby is in sync.
  std::shared_ptr<Replica> in_sync_replica() const;
  // Returns the peer's report from the start of the session, once the peer has attached.
  std::optional<peer::Report> partner() const;
  const MirrorCounters& counters() const { return counters_; }

  // Starts a session as the active node, unless the last one is still there or it is too soon.
  void start_active_if_due(RoleMachine& role);
  void start_standby(RoleMachine& role, uint64_t session, const peer::Report& own,
                     const peer::Report& active);
  // These do nothing if there is no such session. On return the session changes nothing any more.
  void end_active(RoleMachine& role, const Status& reason);
  void end_standby(RoleMachine& role, const Status& reason);

  // The threads of an ended ActiveSession may go on waiting for a disk. The first of these says
  // whether any still does, and the second waits for them.
  bool winding_down(const RoleMachine& /*role*/) const { return ended_ && !ended_->finished(); }
  void join_ended(const RoleMachine& /*role*/) { ended_.reset(); }

 private:
  PairContext& context_;
  PairStateStore& pair_state_;
  Gate& gate_;
  StatusBoard& board_;
  PeerReports& reports_;
  const ActiveSession::Options hooks_;

  MirrorCounters counters_{};
  Shared<std::shared_ptr<ActiveSession>> as_active_;
  Shared<std::shared_ptr<StandbySession>> as_standby_;
  std::shared_ptr<ActiveSession> ended_;  // guarded by the role lock
};

}  // namespace dormouse
