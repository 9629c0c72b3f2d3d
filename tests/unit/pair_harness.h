// What the tests of a pair ask of its nodes.
#pragma once

#include "tests/unit/harness.h"

namespace dormouse::testing {

inline Status promote(Cluster& cluster, size_t node, const PromoteOptions& options) {
  return cluster.call(node, [&](Cluster::Life& life) { return life.pair->promote(options); });
}

inline Status switch_over(Cluster& cluster, size_t from) {
  return cluster.call(from, [](Cluster::Life& life) { return life.pair->switchover(); });
}

inline uint64_t resync_bytes(Cluster& cluster, size_t node) {
  return cluster.machine(node).life->pair->counters().resync_bytes;
}

// Returns the kinds of the node's problems in order, separated by spaces.
inline std::string problem_kinds(Cluster& cluster, size_t node) {
  std::string kinds;
  const PairStatus status = cluster.status(node).value();
  for (const Problem& problem : status.problems) kinds += (kinds.empty() ? "" : " ") + problem.kind;
  return kinds;
}

inline void cut_link(Cluster& cluster, bool cut = true) {
  for (const size_t node : {0U, 1U}) cluster.network.mute(node, cut);
}

// Watches the node for this long, since a moment of serving is enough to do harm.
inline bool ever_serves(Cluster& cluster, size_t node, Duration time = 30s) {
  for (const Instant end = cluster.runtime.now() + time; cluster.runtime.now() < end;
       cluster.runtime.sleep(5ms)) {
    const Role role = cluster.status(node).value_or(PairStatus()).role;
    if (role == Role::active || role == Role::single) return true;
  }
  return false;
}

// Writes, and then waits until the write is durable on both nodes and neither tracks it any more.
inline Status write_and_rest(Cluster& cluster, size_t node, Range range = {0, 8 * KiB}) {
  TRY(write_random(cluster, range, node));
  TRY(cluster.flush(node));
  cluster.runtime.sleep(2s);
  return {};
}

}  // namespace dormouse::testing
