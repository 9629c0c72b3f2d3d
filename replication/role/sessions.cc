#include "replication/role/sessions.h"

namespace dormouse {

std::shared_ptr<Replica> Sessions::in_sync_replica() const {
  const auto session = as_active();
  if (!session || !session->status().ok()) return nullptr;
  const ActiveSession::View view = session->view();
  return view.phase == ActiveSession::Phase::in_sync ? view.replica : nullptr;
}

std::optional<peer::Report> Sessions::partner() const {
  if (const auto session = as_standby()) return session->active();
  const auto session = as_active();
  const ActiveSession::View view = session ? session->view() : ActiveSession::View();
  return view.phase >= ActiveSession::Phase::syncing ? view.peer : std::nullopt;
}

void Sessions::start_active_if_due(RoleMachine& role) {
  CHECK(pair_state_.active() && !as_standby());
  if (!winding_down(role)) join_ended(role);
  const Instant now = context_.runtime.now();
  if (as_active() || ended_ || now < role.redial().due_at() || pair_state_.report().cache_failed())
    return;
  ActiveSession::Options options = hooks_;
  options.avoid_rdma_because = role.redial().avoid_rdma_because(now);
  as_active_.set(
      std::make_shared<ActiveSession>(context_, pair_state_, gate_, counters_, std::move(options)));
}

void Sessions::start_standby(RoleMachine& role, uint64_t session, const peer::Report& own,
                             const peer::Report& active) {
  CHECK(!pair_state_.active() && !gate_.open() && !as_active() && !as_standby());
  role.on_became_standby();
  board_.set_peer_name(active.name());
  board_.set_peer_problem({});
  as_standby_.set(std::make_shared<StandbySession>(context_, pair_state_, session, own, active,
                                                   hooks_.own_problems, hooks_.on_end));
}

void Sessions::end_active(RoleMachine& role, const Status& reason) {
  const std::shared_ptr<ActiveSession> session = as_active_.exchange(nullptr);
  if (!session) return;
  const Status failure = session->status();
  session->end(reason);
  ended_ = session;
  const ActiveSession::View view = session->view();
  if (view.peer) board_.set_peer_name(view.peer->name());
  role.on_active_session_ended(view, failure, context_.runtime.now());
  if (failure.ok()) return;
  // The peer answered but did not attach. Its report may say why, for example that it has gone on.
  if (view.peer && view.phase < ActiveSession::Phase::syncing) reports_.keep_heard(*view.peer);
  board_.report_peer_problem(role, failure);
}

void Sessions::end_standby(RoleMachine& role, const Status& reason) {
  const std::shared_ptr<StandbySession> session = as_standby();
  if (!session) return;
  const Instant lease_granted_until = session->end(reason);
  role.on_standby_session_ended(session->view().last_heard, lease_granted_until,
                                context_.runtime.now());
  board_.report_peer_problem(role, session->closer().status());
  board_.set_reason("the session with the active node has ended");
  as_standby_.set(nullptr);
}

}  // namespace dormouse
