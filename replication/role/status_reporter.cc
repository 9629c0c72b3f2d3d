#include "replication/role/status_reporter.h"

namespace dormouse {
namespace {

void append(Problems& all, Problems more) { std::ranges::move(more, std::back_inserter(all)); }

// A volume whose disk is down is still served, from the peer's copy.
void excuse_covered_outages(Problems& own, const Problems& peers) {
  for (Problem& problem : own) {
    const auto same_volume = [&](const Problem& other) { return other.volume == problem.volume; };
    if (problem.impact == Problem::Impact::outage && !problem.volume.empty() &&
        std::ranges::none_of(peers, same_volume))
      problem.impact = Problem::Impact::risk;
  }
}

Problem redundancy_problem(const PairStatus& status) {
  const std::string cause = status.peer_problem.empty() ? "" : ": " + status.peer_problem;
  if (status.peer_state == PeerState::syncing) {
    return {"peer-syncing",
            fmt::format("the standby is not a full copy until the resync ends, with "
                        "{} left{}",
                        format_size(status.resync_bytes_left), cause)};
  }
  const char* effect = status.role == Role::active ? ", so new writes have one copy" : "";
  return {"peer-absent", fmt::format("the peer is absent{}{}", effect, cause)};
}

}  // namespace

PairStatus StatusReporter::status() const {
  const bool paired = context_.settings.paired;
  const Status problem = board_.peer_problem();
  PairStatus status{.epoch = pair_state_.state().membership().epoch(),
                    .reason = board_.reason(),
                    .peer_name = board_.peer_name(),
                    .peer_problem = problem.message(),
                    .peer_refused = problem.is(Fault::refused),
                    .resync_bytes_left = board_.disk_check_bytes_left(),
                    .arbiter = arbitration_.health()};
  status.promotable = !paired || is_member(pair_state_.state(), pair_state_.node());
  if (gate_.open() && !gate_.holding()) status.role = paired ? Role::active : Role::single;
  peer::HealthReport peers_health;
  if (const auto active = sessions_.as_active(); active && active->status().ok()) {
    peers_health = describe(*active, status);
  } else if (const auto standby = sessions_.as_standby();
             standby && standby->closer().status().ok()) {
    peers_health = describe(*standby, status);
  }
  if (status.role != Role::waiting) status.reason.clear();
  if (status.role == Role::waiting && status.reason.empty()) status.reason = "looking for the peer";
  status.demoted = gate_.suspended();
  status.problems = all_problems(status, peers_health);
  return status;
}

peer::HealthReport StatusReporter::describe(const ActiveSession& session,
                                            PairStatus& status) const {
  const ActiveSession::View view = session.view();
  if (view.peer) {
    status.peer_name = view.peer->name();
    status.peer_nbd_listen = view.peer->nbd_listen();
  }
  status.resync_bytes_left = session.bytes_left();
  if (view.phase < ActiveSession::Phase::syncing) return {};
  status.peer_state =
      view.phase == ActiveSession::Phase::in_sync ? PeerState::in_sync : PeerState::syncing;
  status.reason = "writes wait until the peer has caught up";
  status.peer_problem = view.problem;
  status.peer_refused = false;
  status.peer_disk_failed = view.peer_disk_failed && !context_.settings.shared_disks;
  status.transport = view.transport;
  status.transport_reason = view.transport_reason;
  status.resync_total_bytes = view.resync_total_bytes;
  const auto left = static_cast<double>(status.resync_bytes_left);
  const double done = static_cast<double>(view.resync_total_bytes) - left;
  if (done > 0 && left > 0) {
    const double elapsed = seconds(context_.runtime.now() - view.resync_began);
    status.resync_time_left = from_seconds(std::min(elapsed * left / done, 1e9));
  }
  return view.health_report;
}

peer::HealthReport StatusReporter::describe(const StandbySession& session, PairStatus& status) {
  const StandbySession::View view = session.view();
  status.role = Role::standby;
  status.peer_nbd_listen = session.active().nbd_listen();
  status.peer_state = view.in_sync ? PeerState::in_sync : PeerState::syncing;
  status.transport = view.transport;
  status.transport_reason = view.transport_reason;
  status.resync_bytes_left = view.in_sync ? 0 : view.resync_bytes_left;
  return view.health_report;
}

Problems StatusReporter::own_problems() const {
  Problems found = context_.engine.status.problems();
  if (context_.node_problems) append(found, context_.node_problems());
  append(found, arbitration_.problems());
  append(found, listener_.problems());
  append(found, dial_check_.problems());
  if (gate_.suspended() && pair_state_.active()) {
    found.push_back({"demoted", "the active node has been demoted; run `dormouse promote`", "",
                     Problem::Impact::outage});
  } else if (gate_.suspended() && context_.arbiter != nullptr) {
    // Without etcd, a cluster manager is in charge, and promotes whichever node it needs.
    found.push_back({"demoted",
                     "this node has been demoted, and would take no clients after a failover; "
                     "restart it, or run `dormouse switchover --take` on it"});
  }
  return found;
}

Problems StatusReporter::all_problems(const PairStatus& status,
                                      const peer::HealthReport& peers_health) const {
  Problems found;
  if (status.role == Role::waiting) {
    const char* kind = pair_state_.state().rolled_back() ? "rolled-back" : "not-serving";
    found.push_back({kind, status.reason, "", Problem::Impact::outage});
  }
  Problems own = own_problems();
  Problems peers = problems_in(peers_health, status.peer_name, context_);
  // A peer of the first release sends no health report, only this flag.
  if (status.peer_disk_failed && peers.empty())
    peers.push_back({"peer-disk-failing", "a disk of the standby is failing; see its status"});
  if (status.peer_state == PeerState::in_sync && !context_.settings.shared_disks)
    excuse_covered_outages(own, peers);
  append(found, std::move(own));
  if (!context_.settings.paired) return found;

  if (status.peer_state != PeerState::in_sync) {
    found.push_back(redundancy_problem(status));
  } else if (!status.peer_problem.empty()) {
    found.push_back({"mirror-failing", status.peer_problem});
  }
  if (status.peer_name == context_.settings.node_name) {
    found.push_back({"same-name",
                     fmt::format("both nodes are named \"{}\", so no message or hook can tell them "
                                 "apart; change node.name on one, and restart it",
                                 context_.settings.node_name)});
  }
  append(found, std::move(peers));
  return found;
}

}  // namespace dormouse
