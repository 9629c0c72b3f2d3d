// What an operator asks of a Pair.
#include "replication/role/pair.h"
#include "replication/session/disk_check.h"

namespace dormouse {
namespace {
constexpr Duration kPoll = 5ms;
}

Status Pair::demote() {
  const IoGuard guard(decisions_);
  if (gate_.suspended()) return {};
  gate_.suspend();
  if (pair_state_.active()) on_role_(false);
  return {};
}

void Pair::admit_clients() {
  const IoGuard guard(decisions_);
  if (!gate_.suspended()) return;
  gate_.resume();
  if (pair_state_.active()) on_role_(true);
}

Status Pair::promote(const PromoteOptions& options) {
  TRY(become_active(options));
  admit_clients();
  return {};
}

Status Pair::become_active(const PromoteOptions& options) {
  if (!settings_.paired && pair_state_.active()) return {};
  if (pair_state_.state().pair_id() == 0) {
    if (options.initial) return promote_initial(options);
    return fail(Fault::refused,
                "this node has never been in a pair; if its disks hold the data, run `dormouse "
                "promote --initial`");
  }
  if (options.initial && !pair_state_.active()) {
    return fail(
        Fault::refused,
        "this node is already in a pair, so --initial does not apply; see `dormouse status`");
  }
  // A death without a word takes a while to show, and the node may then promote itself.
  const Instant deadline = runtime_.now() + 3 * settings_.timeout;
  const auto serving = [&] { return status().role == Role::active; };
  while (runtime_.now() < deadline && !serving() && (!options.force || follower_.get()))
    TRY(closer_.sleep(kPoll));
  if (options.force && !serving()) return promote_by_force(options);
  if (!serving()) {
    return fail(Fault::refused, "{}",
                follower_.get() ? "the active node is alive; run `dormouse switchover` there"
                                : status().reason);
  }

  const IoGuard guard(decisions_);
  if (leaving_ || !pair_state_.active())
    return fail(Fault::refused, "this node has just handed over");
  if (options.force && !is_sole_member(pair_state_.report()) && !in_sync_replica()) {
    peer::Membership next = pair_state_.alone(epoch_of(pair_state_.report()) + 1);
    next.set_forced(true);
    TRY(begin_epoch(next, "promoted by force"));
  }
  if (!options.overwrite_peer || in_sync_replica()) return {};
  end_lead(fail(Fault::io, "attaching again"));
  peer_problem_.set({});
  redial_.at_once();
  return pair_state_.update([](peer::PairState& state) { state.set_may_overwrite_peer(true); });
}

Status Pair::promote_initial(const PromoteOptions& options) {
  const peer::Report own = pair_state_.report();
  const Instant deadline = runtime_.now() + 3 * settings_.timeout;
  Result<peer::Report> other = probe();
  while (!other.ok() && !other.status().is(Fault::refused) && runtime_.now() < deadline) {
    TRY(closer_.sleep(settings_.heartbeat_interval()));
    other = probe();
  }
  if (other.status().is(Fault::refused)) return other.status();
  if (other.ok()) {
    TRY(check_compatible(own, *other));
    if (other->active())
      return fail(Fault::refused,
                  "node \"{}\" is active already; this one will join it as the standby",
                  other->name());
    if (other->state().pair_id() != 0 && !options.overwrite_peer) {
      return fail(Fault::refused,
                  "node \"{}\" holds a pair's data; promote that node, or destroy its data with "
                  "--overwrite-peer",
                  other->name());
    }
    if (!options.overwrite_peer) TRY(check_nothing_unwritten(*other));
    if (!options.overwrite_peer || settings_.shared_disks) {
      Closer vetting(runtime_);
      const Status vetted =
          check_peer_disks(context_, vetting, own, *other, disk_check_bytes_left_);
      disk_check_bytes_left_ = 0;
      TRY(vetted);
    }
  }
  const IoGuard guard(decisions_);
  if (leaving_ || pair_state_.state().pair_id() != 0)
    return fail(Fault::refused, "this node has joined a pair meanwhile");
  if (!other.ok() && !options.skip_fence) TRY(fence_peer());
  TRY(pair_state_.update([&](peer::PairState& state) {
    state.set_pair_id(pair_state_.node());
    *state.mutable_membership() = pair_state_.alone(1);
    state.set_may_overwrite_peer(options.overwrite_peer);
    if (other.ok()) record_pairings(state, own, *other, false);
  }));
  peer_problem_.set(other.status());
  return begin_epoch(pair_state_.alone(1), "promoted as the first active node");
}

Status Pair::promote_by_force(const PromoteOptions& options) {
  Result<peer::Report> other = settings_.paired ? probe() : fail(Fault::io, "no peer");
  std::ignore = arbitration_.consult();
  const IoGuard guard(decisions_);
  if (leaving_) return stopped();
  notice_rollback(other.ok() ? &*other : nullptr);
  const peer::Report own = pair_state_.report();
  const bool resolves_divergence =
      options.overwrite_peer && names_only(membership_of(own), own.node());
  if (follower_.get() || (other.ok() && other->active() && !resolves_divergence)) {
    return fail(Fault::refused,
                "the peer is alive and active; run `dormouse switchover` there, or stop it");
  }
  if (own.cache_failed()) return context_.engine.status.device_health();
  TRY(context_.engine.status.device_progress());
  if (own.state().half_synced()) {
    return fail(
        Fault::refused,
        "this node is only partly synced, so its data is a mix of old and new; start node \"{}\"",
        membership_of(own).active_name());
  }
  const uint64_t newest = std::max(
      {epoch_of(own), other.ok() ? epoch_of(*other) : 0, arbitration_.highest_epoch_seen()});
  if (own.state().rolled_back() && !options.accept_data_loss) {
    return fail(Fault::refused,
                "this node has gone back in time, and lacks the writes that it took since; start "
                "the peer, or give those up with --accept-data-loss");
  }
  const bool left_behind = !is_member(own) || (!is_sole_member(own) &&
                                               (!arbiter_allows_claim(own, arbitration_.record()) ||
                                                (other.ok() && is_sole_member(*other))));
  if (left_behind && !options.accept_data_loss) {
    return fail(Fault::refused,
                "the peer went on without this node, and may have writes that it lacks; start the "
                "peer, or give those up with --accept-data-loss");
  }
  if (!pair_state_.active()) runtime_.sleep(promised_until_ - runtime_.now());
  if (!options.skip_fence && !pair_state_.active()) TRY(fence_peer());
  if (options.overwrite_peer || options.accept_data_loss) {
    TRY(pair_state_.update([&](peer::PairState& state) {
      state.set_may_overwrite_peer(true);
      state.set_flushed_history(runtime_.random());
    }));
  }
  peer::Membership next = pair_state_.alone(newest + 1);
  next.set_forced(true);
  return begin_epoch(next, "promoted by force");
}

Status Pair::give_way() {
  const IoGuard guard(decisions_);
  if (!settings_.paired) return fail(Fault::refused, "this node has no peer");
  if (!pair_state_.active())
    return fail(Fault::refused,
                "this node is not active; run `dormouse switchover` on the one that is, or here "
                "with --take");
  return hand_over();
}

Status Pair::take_switchover() {
  if (!follower_.get()) return fail(Fault::refused, "this node is not a standby");
  Closer closer(runtime_);
  peer::Request request;
  request.mutable_hand_over();
  TRY(PeerClient(context_, closer, 0, settings_.timeout).call(request, 2 * settings_.slow_timeout));
  const Instant deadline = runtime_.now() + settings_.slow_timeout;
  while (!in_sync_replica() && runtime_.now() < deadline) TRY(closer_.sleep(kPoll));
  if (!pair_state_.active())
    return fail(Fault::timeout, "the peer handed over, but this node is not serving: {}",
                status().reason);
  admit_clients();
  return {};
}

Status Pair::switchover() {
  TRY(give_way());
  const Instant deadline = runtime_.now() + settings_.slow_timeout;
  while (!follower_.get() && runtime_.now() < deadline) TRY(closer_.sleep(kPoll));
  if (!follower_.get())
    return fail(
        Fault::timeout,
        "handed over, but the peer has not been heard from since; see `dormouse status` there");
  // So that switching straight back usually works. The switchover itself is done either way.
  while (status().peer_state == PeerState::syncing && runtime_.now() < deadline)
    TRY(closer_.sleep(kPoll));
  return {};
}

Status Pair::sign_out() {
  const std::shared_ptr<StandbySession> following = follower_.get();
  const bool alive = following && following->closer().status().ok();
  end_following(stopped());
  if (!alive) return {};
  // Only to a peer that answers: otherwise this node may be the one that is needed.
  Result<peer::Report> other = probe();
  const bool waits_for_us = other.ok() && other->active() &&
                            other->node() == following->active().node() && !is_sole_member(*other);
  return waits_for_us ? yield_to(*other) : Status();
}

void Pair::leave() {
  context_.engine.maintenance.begin_stop();
  closer_.close(stopped());
  const IoGuard guard(decisions_);
  leaving_ = true;
  const Status outcome = in_sync_replica() ? hand_over() : sign_out();
  const bool last_member =
      settings_.paired && pair_state_.active() && is_sole_member(pair_state_.report());
  if (pair_state_.active()) step_down("stopping");
  if (!outcome.ok()) runtime_.warn("stopping without a handover: {}", outcome.message());
  // If the cache device has failed, the stop as a whole says so.
  if (last_member)
    std::ignore = pair_state_.update([](peer::PairState& state) { state.set_in_pair(false); });
  std::ignore = pair_state_.store_if_due();
  pair_state_.close();
}

Status Pair::reconfigure(const std::function<Status()>& change) {
  const IoGuard guard(decisions_);
  if (leaving_) return stopped();
  TRY(sign_out());
  const peer::Report own = pair_state_.report();
  // A removal takes dirty data for copies if the disk is not this node's to write.
  if (own.shared_disks() && !own.active() && context_.engine.status.dirty_bytes() > 0 &&
      (own.state().pair_id() == 0 || is_sole_member(own))) {
    return fail(Fault::refused,
                "this node alone has dirty data, and cannot write it back until it serves; see "
                "`dormouse status`");
  }
  if (is_member(own) && !is_sole_member(own)) {
    return fail(Fault::refused,
                "volumes change on the standby first: edit its configuration and run `dormouse "
                "reload` there, then here");
  }
  end_lead(fail(Fault::io, "the volumes are changing"));
  while (ended_lead_ && !ended_lead_->finished()) TRY(closer_.sleep(kPoll));
  Status changed = change();
  if (pair_state_.active()) gate_.serve_alone();  // brings a new shared disk online
  redial_.at_once();
  return changed;
}

Status Pair::drain() {
  const auto lead = lead_.get();
  const std::shared_ptr<Replica> replica =
      lead && lead->status().ok() ? lead->view().replica : nullptr;
  if (!replica || settings_.shared_disks) {
    const peer::Report own = pair_state_.report();
    TRY(context_.engine.maintenance.drain());
    if (own.state().pair_id() == 0 || is_member(own)) return {};
    return fail(Fault::refused,
                "this node's cache is drained, but it is not in sync, so the disks may lack "
                "writes; run `dormouse drain` on node \"{}\"",
                membership_of(own).active_name());
  }
  // A standby that is still being filled would not be a full copy afterwards.
  while (lead->status().ok() && lead->view().phase != ActiveSession::Phase::in_sync &&
         lead->view().problem.empty())
    TRY(closer_.sleep(10 * kPoll));
  peer::Request request;
  request.mutable_drain();
  std::optional<Status> own;
  Status theirs = replica->catch_up();
  if (theirs.ok())
    theirs = replica->link()
                 .client.call(request, kNoLimit, [&] { own = context_.engine.maintenance.drain(); })
                 .status();
  TRY(own ? *own : context_.engine.maintenance.drain());
  return theirs.within("this node is drained, but its peer is not");
}

Result<VerifyFindings> Pair::verify(const VerifyOptions& options, const Progress& progress) {
  const std::shared_ptr<Replica> replica = in_sync_replica();
  if (follower_.get())
    return fail(
        Fault::refused,
        "this node is the standby; run `dormouse verify` on the active one, which checks both");
  return dormouse::verify(context_, replica.get(), options, progress);
}

}  // namespace dormouse
