// Carries out each change of role, in the order that the invariants in role_machine.h demand. It
// has no state of its own, and whether a change should happen is decided elsewhere. Any thread that
// holds the role lock may call it. The calls may wait for the cache device, etcd and the peer. When
// a call succeeds, any change that it made to the membership is durable.
#pragma once

#include "replication/role/arbitration.h"
#include "replication/role/sessions.h"

namespace dormouse {

class Transitions {
 public:
  struct Hooks {
    std::function<void(bool serving)> on_role;  // see Pair::open()
    std::function<void()> wake_supervisor;
  };
  Transitions(PairContext& context, PairStateStore& pair_state, Gate& gate,
              Arbitration& arbitration, StatusBoard& board, PeerReports& reports,
              Sessions& sessions, Hooks hooks)
      : context_(context),
        pair_state_(pair_state),
        gate_(gate),
        arbitration_(arbitration),
        board_(board),
        reports_(reports),
        sessions_(sessions),
        hooks_(std::move(hooks)) {}

  // Stores `membership`, in which this node must be the sole member, and then opens the gate.
  Status begin_epoch(RoleMachine& role, const peer::Membership& membership, const std::string& why);
  // Wins an epoch from etcd and begins it. It fails as Arbitration::claim() does, or if the peer
  // cannot be fenced.
  Status claim(RoleMachine& role, const std::string& why);
  // Begins the next epoch without etcd, because the peer has reported that it has failed.
  Status exclude_peer(RoleMachine& role, const std::string& why);
  // Makes sure that the peer can no longer write the disks, if they are shared.
  Status fence_peer();

  // Stops serving, and leaves the membership as it is.
  void step_down(RoleMachine& role, const std::string& why);
  // Stores that the peer is the sole member of a new epoch, and tells the peer. This node must not
  // be serving.
  Status hand_over(RoleMachine& role, const peer::Report& other);
  // For the active node. It stops serving, and hands over to its in-sync standby. After
  // Fault::refused nothing has changed, and after another failure the node has stopped serving.
  Status switch_over(RoleMachine& role);
  // For a standby. It ends its session and hands over, so that the active node goes on at once.
  Status withdraw(RoleMachine& role);
  // Stores that the peer has gone on without this node.
  Status record_exclusion(RoleMachine& role, const peer::Report& other);

  // Accepts a session from `active`, and returns this node's report from before the session.
  Result<peer::Report> become_standby(RoleMachine& role, uint64_t session,
                                      const peer::Report& active);

  // Returns true if etcd or `other`, which may be null, shows that this node has been rolled back.
  // The node has then stopped serving and has ended its session.
  bool notice_rollback(RoleMachine& role, const peer::Report* other);

  // These two shut clients out and let them in again, without a change of role in the pair.
  void suspend_clients(RoleMachine& role);
  void admit_clients(RoleMachine& role);

 private:
  bool lease_allows_new_epoch(const RoleMachine& role) const;
  Status store_peer_as_sole_member(const peer::Report& other, uint64_t epoch);
  void stop_serving(RoleMachine& role);
  void become_inactive(RoleMachine& role, const std::string& why);
  Status shrink_volumes_to_match(const peer::Report& active);

  PairContext& context_;
  PairStateStore& pair_state_;
  Gate& gate_;
  Arbitration& arbitration_;
  StatusBoard& board_;
  PeerReports& reports_;
  Sessions& sessions_;
  const Hooks hooks_;
};

}  // namespace dormouse
