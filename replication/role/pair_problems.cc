// Everything that keeps a Pair from being safe.
#include "replication/role/pair.h"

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

Problems Pair::own_problems() const {
  Problems found = context_.engine.status.problems();
  if (context_.node_problems) append(found, context_.node_problems());
  append(found, arbitration_.problems());
  if (const Status listening = listen_failure_.get(); !listening.ok()) {
    found.push_back({"listen-pending",
                     listening.message() + "; waiting for the address of pair.listen to appear"});
  }
  if (const Status dialing = dial_failure_.get(); !dialing.ok()) {
    found.push_back(
        {"peer-unreachable",
         fmt::format("this node cannot call its peer ({}), so after a failover the pair "
                     "could not form again; check pair.peer and the firewall",
                     dialing.message())});
  }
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

Problems Pair::all_problems(const PairStatus& status,
                            const peer::HealthReport& peers_health) const {
  Problems found;
  if (status.role == Role::waiting) {
    const char* kind = pair_state_.state().rolled_back() ? "rolled-back" : "not-serving";
    found.push_back({kind, status.reason, "", Problem::Impact::outage});
  }
  Problems own = own_problems();
  Problems peers = problems_in(peers_health, status.peer_name, context_);
  // A peer of the first release says no more than this.
  if (status.peer_disk_failed && peers.empty())
    peers.push_back({"peer-disk-failing", "a disk of the standby is failing; see its status"});
  if (status.peer_state == PeerState::in_sync && !settings_.shared_disks)
    excuse_covered_outages(own, peers);
  append(found, std::move(own));
  if (!settings_.paired) return found;

  if (status.peer_state != PeerState::in_sync) {
    found.push_back(redundancy_problem(status));
  } else if (!status.peer_problem.empty()) {
    found.push_back({"mirror-failing", status.peer_problem});
  }
  if (status.peer_name == settings_.node_name) {
    found.push_back({"same-name",
                     fmt::format("both nodes are named \"{}\", so no message or hook can tell them "
                                 "apart; change node.name on one, and restart it",
                                 settings_.node_name)});
  }
  append(found, std::move(peers));
  return found;
}

}  // namespace dormouse
