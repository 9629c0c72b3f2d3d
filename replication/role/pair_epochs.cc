// How a Pair begins and ends its service.
#include "replication/role/pair.h"
#include "replication/session/generations.h"

namespace dormouse {

Status Pair::claim(const std::string& why) {
  if (runtime_.now() < claim_at_) return Status(Fault::io, reason_.get());
  if (const auto lead = lead_.get())
    peer_last_heard_ = std::max(peer_last_heard_, lead->view().last_heard);
  TRY_ASSIGN(const peer::Membership granted, arbitration_.claim(peer_last_heard_));
  // After the claim, or both nodes might shoot each other.
  const bool peer_had_disks = pair_state_.state().membership().active() != pair_state_.node();
  if (const Status fenced = peer_had_disks ? fence_peer() : Status(); !fenced.ok()) {
    claim_at_ = runtime_.now() + 2 * settings_.timeout;
    return fenced;
  }
  return begin_epoch(granted, why);
}

Status Pair::fence_peer() {
  if (!settings_.shared_disks) return {};
  if (!settings_.paired) {
    return fail(Fault::refused,
                "the disks were shared, and without [pair] the peer cannot be fenced; make sure "
                "that it cannot write them, and add --skip-fence");
  }
  const Status fenced =
      context_.fence().within("the shared disk stays untouched until pair.fence_command succeeds");
  if (!fenced.ok()) runtime_.warn("{}", fenced.message());
  return fenced.ok() ? fenced : Status(Fault::io, fenced.message());
}

Status Pair::begin_epoch(const peer::Membership& membership, const std::string& why) {
  end_lead(fail(Fault::io, "a new epoch has begun"));
  const bool lost_memory = pair_state_.report().lost_memory();
  TRY(pair_state_.update([&](peer::PairState& state) {
    *state.mutable_membership() = membership;
    pair_state_.mark_complete(state);
    note_topology(state);
    if (!witnessed_) state.set_served_unwitnessed(true);
    state.set_record_id_pending(false);
    if (lost_memory) state.set_unflushed_history(runtime_.random());
    if (lost_memory && settings_.paired && !settings_.flush_to_media)
      state.set_flushed_history(runtime_.random());
  }));
  runtime_.info("serving in epoch {}: {}", membership.epoch(), why);
  context_.engine.records.set_epoch(membership.epoch());
  const bool was_active = pair_state_.active();
  if (!was_active && settings_.shared_disks) {
    context_.engine.shared_disks.forget_power_state();
  }
  pair_state_.set_active(true);
  gate_.serve_alone();
  if (!was_active && !gate_.suspended()) on_role_(true);
  deposed_ = false;
  reason_.set({});
  heard_.set({});
  redial_.at_once();
  arbitration_.consult_soon();
  supervisor_.wake();
  return {};
}

void Pair::note_topology(peer::PairState& state) const {
  state.set_in_pair(settings_.paired);
  state.set_topology(settings_.paired && settings_.shared_disks ? peer::SHARED : peer::OWN_DISKS);
}

bool Pair::notice_rollback(const peer::Report* other) {
  const peer::PairRecord stored = arbitration_.record();
  const peer::Report own = pair_state_.report();
  const peer::Generation* missing = other != nullptr ? missing_generation(own, *other) : nullptr;
  const char* witness = missing != nullptr ? "its peer" : "etcd";
  if (missing == nullptr) missing = missing_generation(own, stored);
  if (missing == nullptr) {
    witnessed_ |= other != nullptr && other->state().peer_generation().node() == own.node();
    return false;
  }
  const std::string why =
      fmt::format("this node has gone back in time: {} has seen a later state of it", witness);
  runtime_.warn("{}", why);
  const bool has_served = own.active() && is_sole_member(own);
  if (own.active()) step_down(why);
  end_following(Status(Fault::io, why));
  const Status noted = pair_state_.update([&](peer::PairState& state) {
    restart_generations(state, *missing);
    state.set_rolled_back(true);
    state.set_may_overwrite_peer(false);
    if (has_served) state.set_served_unwitnessed(true);
    for (peer::Pairing& pairing : *state.mutable_pairings()) pairing.set_tracked(false);
  });
  reason_.set(noted.ok() ? why : noted.message());
  deposed_ = !noted.ok();
  return true;
}

void Pair::stop_serving() {
  gate_.close();
  on_role_(false);
  end_lead(fail(Fault::io, "this node has stepped down"));
  if (settings_.shared_disks) context_.engine.shared_disks.release();
}

void Pair::step_down(const std::string& why) {
  stop_serving();
  deposed_ = is_sole_member(pair_state_.report());
  become_inactive(why);
}

void Pair::become_inactive(const std::string& why) {
  pair_state_.set_active(false);
  alone_since_ = runtime_.now();
  reason_.set(why);
  runtime_.info("no longer serving: {}", why);
  supervisor_.wake();
}

Status Pair::record_sole_member(const peer::Report& other, uint64_t epoch) {
  return pair_state_.update([&](peer::PairState& state) {
    peer::Membership& next = *state.mutable_membership();
    next.Clear();
    next.set_epoch(epoch);
    next.set_active(other.node());
    next.set_active_name(other.name());
  });
}

Status Pair::yield_to(const peer::Report& other) {
  const uint64_t newest = std::max({pair_state_.state().membership().epoch(), epoch_of(other),
                                    arbitration_.highest_epoch_seen()});
  TRY(record_sole_member(other, newest + 1));
  reason_.set(fmt::format("handed over to node \"{}\"", other.name()));
  if (pair_state_.active()) become_inactive(reason_.get());
  // If this does not arrive, the peer's next probe finds out.
  std::ignore = probe();
  return {};
}

Status Pair::hand_over() {
  const std::shared_ptr<Replica> replica = in_sync_replica();
  if (!replica) return fail(Fault::refused, "the standby is not in sync; see `dormouse status`");
  if (const Status stall = context_.engine.status.device_progress(); !stall.ok()) {
    return fail(Fault::refused,
                "{}; repair that, or stop this node and run `dormouse promote --force` on its peer",
                stall.message());
  }
  for (const Volume* volume : context_.engine.status.volumes().all()) {
    if (!settings_.shared_disks || volume->disk.state() != Disk::State::hung) continue;
    return fail(Fault::refused,
                "a request to the shared disk of volume \"{}\" may still land; kill this node, so "
                "that its peer fences it",
                volume->name);
  }
  const peer::Report standby = lead_.get()->view().peer.value();
  gate_.close(true);
  // Leaves nothing to resync, and proves that the standby is there to take over.
  const Status flushed = replica->make_durable_on_both().within("the standby did not answer");
  stop_serving();
  // Still active in the peer's eyes, or it would take this for a restart and yield to us.
  Status yielded = flushed.ok() ? yield_to(standby) : flushed;
  if (!yielded.ok()) become_inactive(yielded.message());
  return yielded;
}

}  // namespace dormouse
