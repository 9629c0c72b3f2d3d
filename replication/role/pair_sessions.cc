// How a Pair opens and closes sessions with its peer, as the active or the follower.
#include "replication/role/pair.h"
#include "replication/session/generations.h"

namespace dormouse {

void Pair::start_lead() {
  if (ended_lead_ && ended_lead_->finished()) ended_lead_.reset();
  if (lead_.get() || ended_lead_ || runtime_.now() < redial_.due_at() ||
      pair_state_.report().cache_failed())
    return;
  const auto publish = [this] {
    // An etcd that does not answer must not keep the standby from joining.
    if (arbitration_.health().ok()) std::ignore = arbitration_.consult();
  };
  ActiveSession::Options options{.avoid_rdma_because = redial_.avoid_rdma_because(runtime_.now()),
                                 .publish_membership = publish,
                                 .on_end = [this] { supervisor_.wake(); },
                                 .own_problems = [this] { return own_problems(); }};
  lead_.set(
      std::make_shared<ActiveSession>(context_, pair_state_, gate_, counters_, std::move(options)));
}

void Pair::end_lead(const Status& reason) {
  const std::shared_ptr<ActiveSession> lead = lead_.exchange(nullptr);
  if (!lead) return;
  const Status ended = lead->status();
  lead->end(reason);
  ended_lead_ = lead;
  const ActiveSession::View session = lead->view();
  if (session.peer) peer_name_.set(session.peer->name());
  peer_last_heard_ = std::max(peer_last_heard_, session.last_heard);
  witnessed_ |= session.phase >= ActiveSession::Phase::syncing;
  if (ended.ok()) return;
  if (session.peer && session.phase < ActiveSession::Phase::syncing) heard_.set(session.peer);
  set_peer_problem(ended);
  redial_.note_failure(ended, session, runtime_.now());
}

void Pair::end_following(const Status& reason) {
  const std::shared_ptr<StandbySession> following = follower_.get();
  if (!following) return;
  promised_until_ = std::max(promised_until_, following->fence(reason));
  peer_last_heard_ = following->view().last_heard;
  witnessed_ = true;
  drain_due_ = settings_.drain_when_alone;
  alone_since_ = runtime_.now();
  set_peer_problem(following->closer().status());
  reason_.set("the session with the active node has ended");
  follower_.set(nullptr);
}

std::optional<peer::Report> Pair::session_partner() const {
  if (const auto following = follower_.get()) return following->active();
  const auto lead = lead_.get();
  const ActiveSession::View session = lead ? lead->view() : ActiveSession::View();
  return session.phase >= ActiveSession::Phase::syncing ? session.peer : std::nullopt;
}

void Pair::hear(const peer::Report& other) {
  // Beside a session, another process is a clone or a restart. If the session then ends, the peer
  // is asked afresh.
  if (const auto partner = session_partner(); partner && partner->run() != other.run()) return;
  heard_.set(other);
  // Two waiting nodes must not keep each other busy.
  const peer::Report own = pair_state_.report();
  if (own.active() || is_rolled_back(own, other) ||
      decide_when_inactive(own, &other, false).move == Move::adopt)
    supervisor_.wake();
}

Status Pair::fit_volumes_to(const peer::Report& active) {
  const peer::Report fitted = fitted_to(pair_state_.report(), active);
  for (const peer::VolumeReport& entry : fitted.volumes()) {
    const Volume& volume = context_.engine.status.volumes().numbered(entry.id());
    if (entry.size_bytes() == volume.size_bytes()) continue;
    TRY(context_.engine.maintenance.shrink_volume(volume, entry.size_bytes()));
    runtime_.info("volume \"{}\" uses only {} of its disk, to match the peer's", volume.name,
                  format_size(entry.size_bytes()));
  }
  return {};
}

peer::Reply Pair::follow(uint64_t session, const peer::Report& active) {
  const IoGuard guard(decisions_);
  peer::Reply reply;
  const Status followed = [&]() -> Status {
    if (leaving_) return stopped();
    TRY(may_follow(fitted_to(pair_state_.report(), active), active));
    if (!gate_.quiet() || (ended_lead_ && !ended_lead_->finished()))
      return fail(Fault::io, "still finishing its clients' requests");
    end_following(fail(Fault::io, "the active node has attached again"));
    TRY(fit_volumes_to(active));
    heard_.set({});
    const peer::Report own = *reply.mutable_report() = pair_state_.report();
    const peer::Membership& offered = membership_of(active);
    const bool stays_member = own.state().pair_id() == active.state().pair_id() &&
                              epoch_of(own) == offered.epoch() &&
                              membership_of(own).active() == active.node() &&
                              membership_of(own).standby() == own.node() &&
                              offered.standby() == own.node() && is_member(own);
    if (!stays_member) {
      TRY(pair_state_.update([&](peer::PairState& state) {
        state.set_pair_id(active.state().pair_id());
        state.set_unflushed_history(active.state().unflushed_history());
        state.set_flushed_history(active.state().flushed_history());
        *state.mutable_membership() = offered;
        state.mutable_membership()->clear_standby();
        state.mutable_membership()->clear_standby_name();
        state.set_half_synced(true);
        state.set_may_overwrite_peer(false);
        state.set_rolled_back(false);
        state.set_served_unwitnessed(false);
        note_topology(state);
      }));
      if (settings_.shared_disks) {
        for (const Volume* volume : context_.engine.status.volumes().all())
          TRY(context_.engine.shared_disks.drop_volume(*volume));
      }
    }
    context_.engine.records.set_epoch(offered.epoch());
    deposed_ = false;
    peer_name_.set(active.name());
    peer_problem_.set({});
    follower_.set(std::make_shared<StandbySession>(
        context_, pair_state_, session, own, active, [this] { return own_problems(); },
        [this] { supervisor_.wake(); }));
    return {};
  }();
  if (!followed.ok()) {
    *reply.mutable_report() = fitted_to(pair_state_.report(), active);
    reply.set_error(followed.message());
    hear(active);
  }
  return reply;
}

Result<peer::Report> Pair::probe() {
  Result<peer::Report> other = probe_peer(context_, pair_state_.report(), settings_.timeout / 4);
  if (other.ok()) peer_name_.set(other->name());
  return other;
}

std::shared_ptr<Replica> Pair::in_sync_replica() const {
  const auto lead = lead_.get();
  if (!lead || !lead->status().ok()) return nullptr;
  const ActiveSession::View session = lead->view();
  return session.phase == ActiveSession::Phase::in_sync ? session.replica : nullptr;
}

void Pair::set_peer_problem(const Status& problem) {
  if (peer_problem_.exchange(problem).message() != problem.message() && !problem.ok() &&
      !leaving_) {
    runtime_.warn("peer: {}", problem.message());
  }
}

}  // namespace dormouse
