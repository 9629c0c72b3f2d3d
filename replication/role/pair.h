// A Pair manages one node's role, with or without a peer. It decides whether the node may serve,
// runs the sessions with the peer, and opens and closes the gate that clients' requests pass.
//
// Any thread may call it, but one thread calls start(), leave() and abort(). When a command that
// changes the role succeeds, the change is durable.
//
// This class only connects the parts. Read role_machine.h first, which has the invariants.
//
//   deciding, with no I/O   RoleMachine, rules.h, command_rules.h, state_changes.h, Redial
//   starting a change       Supervisor (the node itself), PeerHandler (the peer),
//                           Promotion and PairCommands (the operator)
//   making the change       Transitions, Sessions, Arbitration (etcd)
//   reaching the peer       PeerListener, PeerService, PeerReports, DialCheck
//   reporting               StatusBoard, StatusReporter
#pragma once

#include "replication/role/commands.h"
#include "replication/role/peer_handler.h"
#include "replication/role/promotion.h"
#include "replication/role/supervisor.h"
#include "replication/session/gated_port.h"

namespace dormouse {

class Pair {
 public:
  // `on_role` is told, in order, when the node starts and stops serving. It must not block.
  static Result<std::unique_ptr<Pair>> open(PairContext context,
                                            std::function<void(bool serving)> on_role);
  void start();
  // Stops serving for good. An active node switches over and a standby withdraws, so that the peer
  // goes on at once.
  void leave() { commands_.leave(); }
  // Makes every call that waits give up. Abort the engine first. Without an earlier leave(), the
  // peer sees the same as if this node had been killed.
  void abort();
  ~Pair() { abort(); }

  Gate& gate() { return gate_; }
  // The port for a client that the gate has admitted in `term`.
  GatedPort port(Term term) { return {gate_, dispatcher_, term}; }
  PairStatus status() const { return reporter_.status(); }
  // These values let a gateway tell whether answered writes may have been lost. See PairState.
  struct History {
    uint64_t origin;  // the same on both nodes, and before and after pairing
    uint64_t flushed;
    uint64_t unflushed;
    uint64_t epoch;
  };
  History history() const;
  const MirrorCounters& counters() const { return sessions_.counters(); }

  // The rest are the operator's commands. command_rules.h says when they are refused.
  Status promote(const PromoteOptions& options) { return promotion_.promote(options); }
  // For a cluster manager. Drops the clients, and admits none until the next promote() or
  // take_switchover(), whatever this node's role in the pair is meanwhile.
  Status demote();
  // For the active node. Hands over to the standby, and waits until this node is the new standby.
  Status switchover() { return commands_.switchover(); }
  // For the standby. Asks the active node for a switchover, and waits until this node serves.
  Status take_switchover() { return commands_.take_switchover(); }
  // Writes all dirty data to the disks. An active node has its standby do the same.
  Status drain() { return commands_.drain(); }
  // Runs `change`, which adds, removes or grows volumes, with no session in progress. A standby
  // withdraws first, and joins again once the active node has the same volumes.
  Status reconfigure(const std::function<Status()>& change) {
    return commands_.reconfigure(change);
  }
  Result<VerifyFindings> verify(const VerifyOptions& options, const Progress& progress) {
    return commands_.verify(options, progress);
  }

 private:
  Pair(PairContext context, std::function<void(bool)> on_role);
  ActiveSession::Options session_hooks();
  std::function<void()> supervisor_waker();
  // Does the periodic work that may wait for I/O, and so must stay off the Supervisor's thread.
  Duration keep_house();

  PairContext context_;
  PairStateStore pair_state_;
  Gate gate_;
  Arbitration arbitration_;
  RoleLock role_lock_;
  StatusBoard board_;
  PeerReports reports_;
  Sessions sessions_;
  Transitions transitions_;
  PeerHandler peer_handler_;
  PeerListener listener_;
  DialCheck dial_check_;
  StatusReporter reporter_;
  Closer stopping_;
  Promotion promotion_;
  PairCommands commands_;
  Worker housekeeper_;
  Supervisor supervisor_;
  Dispatcher dispatcher_{context_, gate_};
};

}  // namespace dormouse
