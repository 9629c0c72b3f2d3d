// The thread that manages a node's role when no operator is involved. Each step gathers the facts,
// asks the RoleMachine what to do, and has Transitions do it. A step runs about once a heartbeat,
// and at once after wake(). One thread calls start() and stop(), and any thread may call wake().
#pragma once

#include "replication/role/role_lock.h"
#include "replication/role/transitions.h"

namespace dormouse {

class Supervisor {
 public:
  Supervisor(PairContext& context, PairStateStore& pair_state, Gate& gate, Arbitration& arbitration,
             RoleLock& role_lock, StatusBoard& board, PeerReports& reports, Sessions& sessions,
             Transitions& transitions)
      : context_(context),
        pair_state_(pair_state),
        gate_(gate),
        arbitration_(arbitration),
        role_lock_(role_lock),
        board_(board),
        reports_(reports),
        sessions_(sessions),
        transitions_(transitions),
        worker_(context.runtime) {}

  // A node without a peer takes its first step before this returns, so that it serves from its
  // first connection on.
  void start();
  void wake() { worker_.wake(); }
  void stop() { worker_.stop(); }

 private:
  // Each of these returns how long to rest before the next step.
  Duration step();
  Duration step_single();
  Duration step_active();
  Duration step_inactive();
  Duration step_waiting();

  // Returns false if the node is no longer active.
  bool consider_heard_report(RoleMachine& role);
  ActiveFacts gather_active_facts() const;
  // `other` is the report that the decision rests on, or null if there is none.
  void carry_out(RoleMachine& role, const Decision& decision, const peer::Report* other);
  void claim_while_stranded(RoleMachine& role, const std::string& why);

  PairContext& context_;
  PairStateStore& pair_state_;
  Gate& gate_;
  Arbitration& arbitration_;
  RoleLock& role_lock_;
  StatusBoard& board_;
  PeerReports& reports_;
  Sessions& sessions_;
  Transitions& transitions_;
  Worker worker_;
};

}  // namespace dormouse
