// What a node says about its place in the pair. These are plain values, for any thread to use.
#pragma once

#include <optional>
#include <string>

#include "replication/session/context.h"

namespace dormouse {

// The role as an operator sees it. An active node whose writes wait for its peer shows as waiting.
enum class Role { single, active, standby, waiting };
enum class PeerState { in_sync, syncing, absent };
const char* name_of(Role role);
const char* name_of(PeerState state);

struct PairStatus {
  Role role = Role::waiting;
  uint64_t epoch = 0;
  std::string reason;  // why the node is waiting
  bool demoted = false;
  bool promotable = false;  // By its own pair state, the node has every flushed write.
  PeerState peer_state = PeerState::absent;
  std::string peer_name;
  std::string peer_nbd_listen;
  std::string peer_problem;
  bool peer_refused = false;  // The problem will not pass without an operator.
  bool peer_disk_failed = false;
  std::string transport;
  std::string transport_reason;
  uint64_t resync_bytes_left = 0;
  uint64_t resync_total_bytes = 0;
  std::optional<Duration> resync_time_left;
  Status arbiter;
  // This lists all that is wrong with this node, its devices, etcd and the peer.
  Problems problems;
};

}  // namespace dormouse
