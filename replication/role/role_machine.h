// Decides what a node does about its role. The RoleMachine does no I/O and reads no clock. It is
// told of events, is given facts and the time, and returns a Decision, which the Supervisor carries
// out. Only the holder of the RoleLock may call it. Nothing in it is durable.
//
// Each node durably stores an epoch, which is a number, and the members of that epoch: the active
// node and, if it has every answered write, the standby. A node with no standby is the sole member.
//
// Invariants
//
//  1. Every epoch begins with a sole member, and a node opens its gate to clients only after it has
//     durably stored that it is that member. (Checked in Transitions::begin_epoch, which also
//     resumes an epoch. The other calls of Gate::serve_alone() find the gate open already.)
//  2. A node is never active and a standby at once. (Checked in begin_epoch and in Sessions.)
//  3. The active node answers a write only when every member has it, and while it has a standby it
//     answers a read only under that standby's lease. (The Gate enforces this.)
//  4. A standby ends its session, and waits until the last lease that it granted has run out,
//     before it goes on without the active node's consent. (Checked in claim and exclude_peer.)
//  5. A node closes its gate before it stores that the peer is the sole member, and stores that
//     before it tells the peer. (Checked in Transitions::store_peer_as_sole_member.)
//  6. A node becomes the standby member only after a resync, and the active node stores that before
//     the standby does. A member is dropped only by a new epoch. (ActiveSession::make_member.)
//  7. A node that is not a member, or that has been rolled back, begins no epoch by itself.
//     (decide_when_inactive() in rules.h.)
//
// Why two nodes cannot both serve
//
// A sole member may serve whenever it likes, since its peer is not a member and so stays out (7).
// With two members, the active node cannot answer a write without the standby's acknowledgement
// (3), and the standby answers no client. To serve without the other, either node needs a new epoch
// (1, 6). There are four ways to get one, and each shuts the other node out:
//
//  - Claim. The node writes the epoch to etcd by compare-and-swap, which it may do only while
//    etcd's record has not left it out. If both nodes try, one swap fails, and the loser then reads
//    a record that leaves it out. arbitration.h covers an etcd that is restored or replaced.
//  - Handover. The peer has stopped serving and has stored that it is no longer a member (5).
//  - Exclusion, in a pair without etcd. The peer itself reports that it is not active and that it
//    has failed. Silence is never enough. If the failure may pass, only the node that was active
//    may act on the report, so the nodes cannot exclude each other.
//  - Force. The operator promises that the peer is down. If that is untrue, both nodes do serve.
//    They find out when they meet, and neither overwrites the other until the operator chooses.
//    The same holds for `promote --initial`, which begins the first epoch, on two separated nodes.
//
// An active node that has been replaced may not know it, for example because it was paused. It can
// answer no write, since its standby has stopped acknowledging them, and no read, since its lease
// ran out before the standby began to serve (3, 4). So only reads depend on clocks.
//
// All of this trusts the stored state, which is wrong if a node is restored from a backup. The peer
// and etcd therefore act as witnesses (session/generations.h). A node that lacks what a witness has
// seen stops serving and is no longer a member. While no witness is in reach, nothing can be known.
//
// States and transitions
//
//   state     when                                            move              next state
//   --------  ----------------------------------------------  ----------------  ----------
//   waiting   it is the sole member, or runs without a peer   resume            alone
//             the peer has handed over                        accept_handover   alone
//             the peer is gone or has failed; etcd is used    claim             alone
//             the peer reports a failure; etcd is not used    exclude_peer      alone
//             the peer is the better one to serve             hand_over         waiting
//             the peer has gone on in a later epoch           record_exclusion  waiting
//             an active peer attaches                         (become_standby)  standby
//   standby   the session fails, or heartbeats stop                             waiting
//             it stops, or its volumes change                 (withdraw)        waiting
//   alone     a resync ends                                   (make_member)     mirrored
//             the peer or etcd shows a forced rival           step_down         waiting
//   mirrored  the session fails                                                 stranded
//             a disk fails, it stops, or the operator asks    switch_over       waiting
//             etcd has granted an earlier claim after all     repeat_claim      alone
//             its cache fails, or etcd names the peer         step_down         waiting
//   stranded  the standby attaches again and catches up                         mirrored
//             etcd is used                                    claim             alone
//             the standby has withdrawn                       accept_handover   alone
//             the peer reports a failure; etcd is not used    exclude_peer      alone
//             the claim is refused, or the peer has gone on   step_down         waiting
//   any       a witness shows a rollback                      (notice_rollback) waiting
//
// A node is active when it is alone, mirrored or stranded. A stranded node has a standby member but
// no session with it, so its clients wait. The state is not a variable: it follows from the stored
// membership and the current session. A name in brackets is a step that no Decision starts.
#pragma once

#include "replication/role/redial.h"
#include "replication/role/rules.h"

namespace dormouse {

struct ActiveFacts {
  peer::Report own;
  std::optional<ActiveSession::View> session;
  bool writes_held = false;  // see Gate::holding()
  peer::PairRecord etcd_record;
  bool etcd_healthy = false;
};

// The Supervisor does these in the order in which they are declared.
struct ActivePlan {
  bool release_writes = false;  // Writes stop waiting for a peer that never became a member.
  bool peer_is_well = false;    // The last problem with the peer is over.
  bool write_back = false;      // The dirty data has had only one copy for a while.
  Decision decision;
};

struct WaitingFacts {
  peer::Report own;
  // The peer's answer to a probe that was just made, or why there was no answer.
  std::optional<peer::Report> probed;
  Status probe_failure;
  // What the peer said when it last called. That may be stale, so it counts only as a handover.
  std::optional<peer::Report> heard;
  peer::PairRecord etcd_record;
  bool etcd_consulted = true;  // see Arbitration::consulted()
};

struct WaitingPlan {
  Status peer_problem;
  Decision decision;
  const peer::Report* peer = nullptr;  // The decision rests on this report, which is in the facts.
  bool keep_heard = false;             // The handover in `heard` must be considered again.
  Duration rest{};                     // The next step is due then, unless the node is now active.
};

struct Rollback {
  peer::Generation missing;
  std::string reason;
};

class RoleMachine {
 public:
  // `settings` must outlive the machine.
  RoleMachine(const PairSettings& settings, Instant now);

  // For an inactive node whose configuration has no [pair].
  Decision decide_single(const peer::Report& own);
  // For an inactive node that is not in a session.
  WaitingPlan decide_waiting(const WaitingFacts& facts, Instant now);
  // For an active node. What the peer has said goes to decide_when_active() first.
  ActivePlan decide_active(const ActiveFacts& facts, Instant now);
  static Decision decide_after_failed_claim(const Status& failure, bool etcd_healthy);
  // Compares this node with what etcd and the peer have seen of it. `other` may be null.
  std::optional<Rollback> find_rollback(const peer::Report& own, const peer::Report* other,
                                        const peer::PairRecord& etcd_record);

  void on_epoch_begun();
  void on_stepped_down(const peer::Report& own) { deposed_ = is_sole_member(own); }
  void on_inactive(Instant now) { alone_since_ = now; }
  void on_became_standby() { deposed_ = false; }
  // A node that could not store its rollback must still not resume.
  void on_rollback(bool stored) { deposed_ = !stored; }
  // `failure` is a success if this node ended a healthy session itself.
  void on_active_session_ended(const ActiveSession::View& session, const Status& failure,
                               Instant now);
  void on_standby_session_ended(Instant last_heard, Instant lease_granted_until, Instant now);
  void on_fence_failed(Instant now) { claim_at_ = now + 2 * settings_.timeout; }
  // The process is stopping, and the node takes no role from here on.
  void on_leaving() { leaving_ = true; }

  bool leaving() const { return leaving_; }
  bool witnessed() const { return witnessed_; }
  bool claim_is_due(Instant now) const { return now >= claim_at_; }
  Instant lease_granted_until() const { return lease_granted_until_; }
  Instant peer_last_heard() const { return peer_last_heard_; }
  Redial& redial() { return redial_; }

 private:
  Decision unless_deposed(Decision decision, const peer::Report& own,
                          const peer::PairRecord& etcd_record);

  const PairSettings& settings_;
  bool leaving_ = false;
  // The stored state names this node as the sole member, but the peer has served too.
  bool deposed_ = false;
  // The peer has checked this node's generation since the process started.
  bool witnessed_ = false;
  // The node has had a peer since it last wrote back for lack of one.
  bool write_back_armed_ = false;
  Instant lease_granted_until_;
  Instant alone_since_;
  Instant claim_at_;
  Instant peer_last_heard_;  // in a session that has ended
  Redial redial_;
};

}  // namespace dormouse
