#include "replication/role/state_changes.h"

#include "replication/session/generations.h"

namespace dormouse {

void record_topology(peer::PairState& state, const PairSettings& settings) {
  state.set_in_pair(settings.paired);
  state.set_topology(settings.paired && settings.shared_disks ? peer::SHARED : peer::OWN_DISKS);
}

void record_sole_member(peer::PairState& state, const peer::Report& member, uint64_t epoch) {
  peer::Membership& next = *state.mutable_membership();
  next.Clear();
  next.set_epoch(epoch);
  next.set_active(member.node());
  next.set_active_name(member.name());
}

void record_rollback(peer::PairState& state, const peer::Generation& missing, bool has_served) {
  restart_generations(state, missing);
  state.set_rolled_back(true);
  state.set_may_overwrite_peer(false);
  if (has_served) state.set_served_unwitnessed(true);
  for (peer::Pairing& pairing : *state.mutable_pairings()) pairing.set_tracked(false);
}

void record_start_of_resync(peer::PairState& state, const peer::Report& active) {
  state.set_pair_id(active.state().pair_id());
  state.set_unflushed_history(active.state().unflushed_history());
  state.set_flushed_history(active.state().flushed_history());
  *state.mutable_membership() = active.state().membership();
  state.mutable_membership()->clear_standby();
  state.mutable_membership()->clear_standby_name();
  state.set_half_synced(true);
  state.set_may_overwrite_peer(false);
  state.set_rolled_back(false);
  state.set_served_unwitnessed(false);
}

}  // namespace dormouse
