// Who may serve. Pure decisions from the two nodes' reports; docs/failover.md has them as a table.
//
// Every epoch begins with one member, and on one of three grounds: the arbiter granted it, the
// other node durably yielded it, or an operator forced it. The peer is added, in the same epoch,
// once it has every write. So a node that its own record names as the only member needs nobody's
// leave, and one that its own record leaves out never serves. A node that has gone back in time
// is no member, whatever its record says.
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
inline bool is_member(const peer::Report& report) {
  return includes(membership_of(report), report.node()) && !report.state().rolled_back();
}
inline bool is_sole_member(const peer::Report& report) {
  return names_only(membership_of(report), report.node()) && !report.state().rolled_back();
}

enum class Move {
  none,
  resume,       // serve in the present epoch
  adopt,        // serve in the epoch that the peer has yielded
  yield,        // give the peer a new epoch
  stand_aside,  // record that the peer has gone on without this node
  claim,        // ask the arbiter for a new epoch
  take_over,    // begin a new epoch; the peer has failed and says so
  step_down,
};

struct Decision {
  Move move = Move::none;
  std::string reason;  // for status: what the node waits for, and what an operator can do
};

// For a node that is not active and has no session. `other` is null if the peer cannot be reached.
// `overdue`: the peer has had ample time to act.
Decision decide_when_inactive(const peer::Report& own, const peer::Report* other, bool overdue);
// For an active node that has heard from its peer. The report may be old.
Decision decide_when_active(const peer::Report& own, const peer::Report& other);
// A standby of a shared disk starts by dropping its cache.
Status check_nothing_unwritten(const peer::Report& standby);
// Whether a node may become the standby of `active`.
Status may_follow(const peer::Report& own, const peer::Report& active);

// The arbiter's record lags behind epochs that the nodes agreed between themselves.
bool arbiter_allows_claim(const peer::Report& own, const peer::PairRecord& stored);
bool arbiter_deposes(const peer::Report& own, const peer::PairRecord& stored);
// The peer can claim on no record but this one.
bool is_agreed_record(const peer::Report& own, const peer::PairRecord& stored);

// For an active node. The first is true if the record says that it serves, in its present epoch.
bool has_published(const peer::Report& own, const peer::PairRecord& stored);
bool should_publish(const peer::Report& own, const peer::PairRecord& stored);
bool needs_new_record_id(const peer::Report& own, const peer::PairRecord& stored);

}  // namespace dormouse
