#include "replication/role/transitions.h"

#include "replication/role/command_rules.h"
#include "replication/role/state_changes.h"

namespace dormouse {

Status Transitions::begin_epoch(RoleMachine& role, const peer::Membership& membership,
                                const std::string& why) {
  Runtime& runtime = context_.runtime;
  const PairSettings& settings = context_.settings;
  CHECK(!sessions_.as_standby());
  sessions_.end_active(role, fail(Fault::io, "a new epoch has begun"));
  const bool lost_memory = pair_state_.report().lost_memory();
  TRY(pair_state_.update([&](peer::PairState& state) {
    *state.mutable_membership() = membership;
    pair_state_.mark_complete(state);
    record_topology(state, settings);
    if (!role.witnessed()) state.set_served_unwitnessed(true);
    state.set_record_id_pending(false);
    if (lost_memory) state.set_unflushed_history(runtime.random());
    if (lost_memory && settings.paired && !settings.flush_to_media)
      state.set_flushed_history(runtime.random());
  }));
  // A node that has never been in a pair has no membership.
  const peer::PairState stored = pair_state_.state();
  CHECK(stored.pair_id() == 0 || is_sole_member(stored, pair_state_.node()));

  runtime.info("serving in epoch {}: {}", membership.epoch(), why);
  context_.engine.records.set_epoch(membership.epoch());
  const bool was_active = pair_state_.active();
  if (!was_active && settings.shared_disks) context_.engine.shared_disks.forget_power_state();
  pair_state_.set_active(true);
  gate_.serve_alone();
  if (!was_active && !gate_.suspended()) hooks_.on_role(true);
  role.on_epoch_begun();
  board_.set_reason({});
  reports_.forget_heard();
  arbitration_.consult_soon();
  hooks_.wake_supervisor();
  return {};
}

// An active node need not wait for a lease, since its peer is not serving reads.
bool Transitions::lease_allows_new_epoch(const RoleMachine& role) const {
  return pair_state_.active() ||
         (!sessions_.as_standby() && context_.runtime.now() >= role.lease_granted_until());
}

Status Transitions::claim(RoleMachine& role, const std::string& why) {
  CHECK(lease_allows_new_epoch(role));
  if (!role.claim_is_due(context_.runtime.now())) return {Fault::io, board_.reason()};
  Instant peer_last_heard = role.peer_last_heard();
  if (const auto session = sessions_.as_active())
    peer_last_heard = std::max(peer_last_heard, session->view().last_heard);
  TRY_ASSIGN(const peer::Membership granted, arbitration_.claim(peer_last_heard));
  // Only the winner of the claim fences. Otherwise the nodes might switch each other off.
  const bool peer_had_disks = pair_state_.state().membership().active() != pair_state_.node();
  if (const Status fenced = peer_had_disks ? fence_peer() : Status(); !fenced.ok()) {
    role.on_fence_failed(context_.runtime.now());
    return fenced;
  }
  return begin_epoch(role, granted, why);
}

Status Transitions::exclude_peer(RoleMachine& role, const std::string& why) {
  CHECK(lease_allows_new_epoch(role));
  return begin_epoch(role, pair_state_.alone(pair_state_.state().membership().epoch() + 1), why);
}

Status Transitions::fence_peer() {
  if (!context_.settings.shared_disks) return {};
  if (!context_.settings.paired) {
    return fail(Fault::refused,
                "the disks were shared, and without [pair] the peer cannot be fenced; make sure "
                "that it cannot write them, and add --skip-fence");
  }
  const Status fenced =
      context_.fence().within("the shared disk stays untouched until pair.fence_command succeeds");
  if (fenced.ok()) return {};
  context_.runtime.warn("{}", fenced.message());
  return {Fault::io, fenced.message()};
}

void Transitions::stop_serving(RoleMachine& role) {
  gate_.close();
  hooks_.on_role(false);
  sessions_.end_active(role, fail(Fault::io, "this node has stepped down"));
  if (context_.settings.shared_disks) context_.engine.shared_disks.release();
}

void Transitions::become_inactive(RoleMachine& role, const std::string& why) {
  CHECK(!gate_.open() && !sessions_.as_active());
  pair_state_.set_active(false);
  role.on_inactive(context_.runtime.now());
  board_.set_reason(why);
  context_.runtime.info("no longer serving: {}", why);
  hooks_.wake_supervisor();
}

void Transitions::step_down(RoleMachine& role, const std::string& why) {
  stop_serving(role);
  role.on_stepped_down(pair_state_.report());
  become_inactive(role, why);
}

Status Transitions::store_peer_as_sole_member(const peer::Report& other, uint64_t epoch) {
  CHECK(!gate_.open());
  return pair_state_.update(
      [&](peer::PairState& state) { record_sole_member(state, other, epoch); });
}

Status Transitions::record_exclusion(RoleMachine& /*role*/, const peer::Report& other) {
  return store_peer_as_sole_member(other, epoch_of(other));
}

Status Transitions::hand_over(RoleMachine& role, const peer::Report& other) {
  TRY(store_peer_as_sole_member(
      other, next_epoch(pair_state_.state(), &other, arbitration_.highest_epoch_seen())));
  const std::string why = fmt::format("handed over to node \"{}\"", other.name());
  board_.set_reason(why);
  if (pair_state_.active()) become_inactive(role, why);
  // The probe carries the new state to the peer. If it is lost, the peer's next probe finds out.
  std::ignore = reports_.probe();
  return {};
}

Status Transitions::switch_over(RoleMachine& role) {
  const std::shared_ptr<Replica> replica = sessions_.in_sync_replica();
  SwitchoverFacts facts{.active = pair_state_.active(),
                        .standby_in_sync = replica != nullptr,
                        .cache_progress = context_.engine.status.device_progress()};
  for (const Volume* volume : context_.engine.status.volumes().all()) {
    if (volume->disk.state() == Disk::State::hung) facts.hung_volumes.push_back(volume->name);
  }
  TRY(check_switchover(context_.settings, facts));

  const peer::Report standby = sessions_.as_active()->view().peer.value();
  gate_.close(true);
  // The flush leaves nothing to resync, and proves that the standby is there to take over.
  const Status flushed = replica->make_durable_on_both().within("the standby did not answer");
  stop_serving(role);
  // This node reports itself as active until the handover is stored. Otherwise the peer would think
  // that this node had restarted, and would hand over to it.
  Status outcome = flushed.ok() ? hand_over(role, standby) : flushed;
  if (!outcome.ok()) become_inactive(role, outcome.message());
  return outcome;
}

Status Transitions::withdraw(RoleMachine& role) {
  const std::shared_ptr<StandbySession> session = sessions_.as_standby();
  const bool alive = session && session->closer().status().ok();
  sessions_.end_standby(role, stopped());
  if (!alive) return {};
  // A standby hands over only to a peer that answers. If the peer is dead, this node must stay a
  // member, since it may be the only one left with every write.
  Result<peer::Report> other = reports_.probe();
  const bool peer_waits = other.ok() && other->active() &&
                          other->node() == session->active().node() && !is_sole_member(*other);
  return peer_waits ? hand_over(role, *other) : Status();
}

Status Transitions::shrink_volumes_to_match(const peer::Report& active) {
  const peer::Report fitted = fitted_to(pair_state_.report(), active);
  for (const peer::VolumeReport& entry : fitted.volumes()) {
    const Volume& volume = context_.engine.status.volumes().numbered(entry.id());
    if (entry.size_bytes() == volume.size_bytes()) continue;
    TRY(context_.engine.maintenance.shrink_volume(volume, entry.size_bytes()));
    context_.runtime.info("volume \"{}\" uses only {} of its disk, to match the peer's",
                          volume.name, format_size(entry.size_bytes()));
  }
  return {};
}

Result<peer::Report> Transitions::become_standby(RoleMachine& role, uint64_t session,
                                                 const peer::Report& active) {
  if (role.leaving()) return stopped();
  TRY(check_may_be_standby(fitted_to(pair_state_.report(), active), active));
  if (!gate_.quiet() || sessions_.winding_down(role))
    return fail(Fault::io, "still finishing its clients' requests");
  sessions_.end_standby(role, fail(Fault::io, "the active node has attached again"));
  TRY(shrink_volumes_to_match(active));
  reports_.forget_heard();
  peer::Report own = pair_state_.report();
  if (!stays_member(own, active)) {
    TRY(pair_state_.update([&](peer::PairState& state) {
      record_start_of_resync(state, active);
      record_topology(state, context_.settings);
    }));
    // The active node may have written newer data to a shared disk than this cache holds.
    if (context_.settings.shared_disks) {
      for (const Volume* volume : context_.engine.status.volumes().all())
        TRY(context_.engine.shared_disks.drop_volume(*volume));
    }
  }
  context_.engine.records.set_epoch(epoch_of(active));
  sessions_.start_standby(role, session, own, active);
  return own;
}

bool Transitions::notice_rollback(RoleMachine& role, const peer::Report* other) {
  const peer::PairRecord etcd_record = arbitration_.record();
  const peer::Report own = pair_state_.report();
  const std::optional<Rollback> rollback = role.find_rollback(own, other, etcd_record);
  if (!rollback) return false;
  context_.runtime.warn("{}", rollback->reason);
  const bool has_served = own.active() && is_sole_member(own);
  if (own.active()) step_down(role, rollback->reason);
  sessions_.end_standby(role, Status(Fault::io, rollback->reason));
  const Status stored = pair_state_.update(
      [&](peer::PairState& state) { record_rollback(state, rollback->missing, has_served); });
  board_.set_reason(stored.ok() ? rollback->reason : stored.message());
  role.on_rollback(stored.ok());
  return true;
}

void Transitions::suspend_clients(RoleMachine& /*role*/) {
  if (gate_.suspended()) return;
  gate_.suspend();
  if (pair_state_.active()) hooks_.on_role(false);
}

void Transitions::admit_clients(RoleMachine& /*role*/) {
  if (!gate_.suspended()) return;
  gate_.resume();
  if (pair_state_.active()) hooks_.on_role(true);
}

}  // namespace dormouse
