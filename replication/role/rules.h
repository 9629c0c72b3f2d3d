// The rules for who may serve, as far as they depend only on the two nodes' reports and on etcd's
// record. The RoleMachine adds time and memory to them, and role_machine.h explains why they are
// safe. These functions are pure, and any thread may call them.
#pragma once

#include "cache/base/result.h"
#include "proto/peer.pb.h"

namespace dormouse {

inline bool includes(const peer::Membership& membership, uint64_t node) {
  return membership.active() == node || membership.standby() == node;
}
inline bool names_only(const peer::Membership& membership, uint64_t node) {
  return membership.active() == node && membership.standby() == 0;
}
inline const peer::Membership& membership_of(const peer::Report& report) {
  return report.state().membership();
}
inline uint64_t epoch_of(const peer::Report& report) { return membership_of(report).epoch(); }
// A node that has been rolled back is no member, whatever its stored membership says.
inline bool is_member(const peer::PairState& state, uint64_t node) {
  return includes(state.membership(), node) && !state.rolled_back();
}
inline bool is_sole_member(const peer::PairState& state, uint64_t node) {
  return names_only(state.membership(), node) && !state.rolled_back();
}
inline bool is_member(const peer::Report& report) {
  return is_member(report.state(), report.node());
}
inline bool is_sole_member(const peer::Report& report) {
  return is_sole_member(report.state(), report.node());
}

enum class Move {
  none,
  wait,             // Show the reason in the node's status.
  resume,           // Serve again, in the epoch of which this node is the sole member.
  claim,            // Win a new epoch from etcd, and serve.
  repeat_claim,     // Do the same, although the standby is there.
  accept_handover,  // Serve in the epoch that the peer has handed over.
  exclude_peer,     // Serve in a new epoch without etcd, since the peer reports that it has failed.
  hand_over,        // Store that the peer is the sole member of a new epoch, and tell it.
  switch_over,      // Stop serving, and hand over to the standby.
  record_exclusion,  // Store that the peer has gone on without this node.
  step_down,         // Stop serving, without handing over.
};

struct Decision {
  Move move = Move::none;
  // The log or the status shows this. For Move::wait it also says what an operator can do.
  std::string reason;
};

// For a node that is not active and has no session. `other` is null if the peer cannot be reached.
// `overdue` means that the peer has had ample time to act. The result is never Move::none.
Decision decide_when_inactive(const peer::Report& own, const peer::Report* other, bool overdue);
// For an active node that has heard from its peer. The report may be old.
Decision decide_when_active(const peer::Report& own, const peer::Report& other);
// Returns whether `other` has handed over to the inactive node `own`, and `own` can accept.
bool offers_handover(const peer::Report& other, const peer::Report& own);
// Returns an epoch later than any that this node, the peer or etcd knows of. `other` may be null.
uint64_t next_epoch(const peer::PairState& own, const peer::Report* other, uint64_t etcd_epoch);

// A node drops its cache when it becomes the standby for shared disks. This fails if the node would
// lose dirty data from before it was in the pair.
Status check_cache_may_be_dropped(const peer::Report& standby);
// Fails, saying why, unless `own` may become the standby of `active`.
Status check_may_be_standby(const peer::Report& own, const peer::Report& active);
// Returns whether both nodes' states still name `own` as the standby, in the same epoch. The active
// node has then answered no write that `own` lacks.
bool stays_member(const peer::Report& own, const peer::Report& active);

// In the rest, `stored` is etcd's record. It lags behind the epochs that the nodes have agreed
// between themselves, so a record of an older epoch neither bars nor deposes a node.
bool arbiter_allows_claim(const peer::Report& own, const peer::PairRecord& stored);
// Returns whether the record shows that the peer has replaced this node as the active one.
bool arbiter_deposes(const peer::Report& own, const peer::PairRecord& stored);
// Returns whether this is the only record on which the peer could claim.
bool is_agreed_record(const peer::Report& own, const peer::PairRecord& stored);

// These three are for an active node, which publishes its membership by writing it to etcd. It has
// published if the record says that it serves, in its present epoch.
bool has_published(const peer::Report& own, const peer::PairRecord& stored);
bool should_publish(const peer::Report& own, const peer::PairRecord& stored);
bool needs_new_record_id(const peer::Report& own, const peer::PairRecord& stored);

}  // namespace dormouse
