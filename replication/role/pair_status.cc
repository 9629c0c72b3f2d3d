// What a Pair says of itself.
#include "replication/role/pair.h"

namespace dormouse {

const char* name_of(Role role) {
  constexpr std::array kNames{"single", "active", "standby", "waiting"};
  return kNames.at(static_cast<size_t>(role));
}

const char* name_of(PeerState state) {
  constexpr std::array kNames{"in-sync", "syncing", "absent"};
  return kNames.at(static_cast<size_t>(state));
}

PairStatus Pair::status() const {
  const Status problem = peer_problem_.get();
  PairStatus status{.epoch = pair_state_.state().membership().epoch(),
                    .reason = reason_.get(),
                    .peer_name = peer_name_.get(),
                    .peer_problem = problem.message(),
                    .peer_refused = problem.is(Fault::refused),
                    .resync_bytes_left = disk_check_bytes_left_,
                    .arbiter = arbitration_.health()};
  status.promotable = !settings_.paired || is_member(pair_state_.report());
  peer::HealthReport peers_health;
  if (gate_.open() && !gate_.holding())
    status.role = settings_.paired ? Role::active : Role::single;
  if (const auto lead = lead_.get(); lead && lead->status().ok()) {
    const ActiveSession::View session = lead->view();
    if (session.peer) {
      status.peer_name = session.peer->name();
      status.peer_nbd_listen = session.peer->nbd_listen();
    }
    status.resync_bytes_left = lead->bytes_left();
    if (session.phase >= ActiveSession::Phase::syncing) {
      status.peer_state =
          session.phase == ActiveSession::Phase::in_sync ? PeerState::in_sync : PeerState::syncing;
      status.reason = "writes wait until the peer has caught up";
      status.peer_problem = session.problem;
      status.peer_refused = false;
      status.peer_disk_failed = session.peer_disk_failed && !settings_.shared_disks;
      peers_health = session.health_report;
      status.transport = session.transport;
      status.transport_reason = session.transport_reason;
      status.resync_total_bytes = session.resync_total_bytes;
      const auto left = static_cast<double>(status.resync_bytes_left);
      if (const double done = static_cast<double>(session.resync_total_bytes) - left;
          done > 0 && left > 0) {
        status.resync_time_left = from_seconds(
            std::min(seconds(runtime_.now() - session.resync_began) * left / done, 1e9));
      }
    }
  } else if (const auto following = follower_.get();
             following && following->closer().status().ok()) {
    const StandbySession::View session = following->view();
    status.role = Role::standby;
    peers_health = session.health_report;
    status.peer_nbd_listen = following->active().nbd_listen();
    status.peer_state = session.in_sync ? PeerState::in_sync : PeerState::syncing;
    status.transport = session.transport;
    status.transport_reason = session.transport_reason;
    status.resync_bytes_left = session.in_sync ? 0 : session.resync_bytes_left;
  }
  if (status.role != Role::waiting) status.reason.clear();
  if (status.role == Role::waiting && status.reason.empty()) status.reason = "looking for the peer";
  status.demoted = gate_.suspended();
  status.problems = all_problems(status, peers_health);
  return status;
}

Pair::History Pair::history() const {
  const peer::PairState state = pair_state_.state();
  return {state.pair_id() != 0 ? state.pair_id() : pair_state_.node(), state.flushed_history(),
          state.unflushed_history(), state.membership().epoch()};
}

}  // namespace dormouse
