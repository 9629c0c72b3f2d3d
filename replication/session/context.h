// The settings of a node's pair, and the services that the replication code is given. Neither
// changes once the Pair is open, so any thread may read them.
#pragma once

#include <map>

#include "cache/api/replication_port.h"
#include "replication/arbiter/arbiter.h"
#include "replication/link/handshake.h"
#include "replication/mirror/transport.h"

namespace dormouse {

enum class TransportChoice { automatic, rdma, tcp };

struct PairSettings {
  std::string node_name;
  std::string nbd_listen;
  bool volatile_cache = false;  // The cache does not survive, so a flush must reach the disks.
  bool paired = false;          // Without a peer, the fields below mean nothing.
  Endpoint listen;
  Endpoint peer;
  Credentials credentials;
  TransportChoice transport = TransportChoice::automatic;
  bool flush_to_media = true;
  bool shared_disks = false;
  bool drain_when_alone = true;
  Duration timeout = 1200ms;            // A peer that is silent this long is given up.
  Duration slow_timeout = 10s;          // A live peer gets this long for a batch or a flush.
  Duration generation_interval = 1min;  // See generations.h.
  uint64_t resync_bytes_per_second = 200 * MiB;

  Duration heartbeat_interval() const { return timeout / 12; }
  Duration lease() const { return timeout * 5 / 12; }
};

// Everything that is referred to here outlives the Pair.
struct PairContext {
  Runtime& runtime;
  ReplicationPort& engine;
  Network& network;
  RdmaProvider& rdma;
  Arbiter* arbiter;  // null for manual failover
  PairSettings settings;
  // Makes sure that the peer can no longer write a shared disk.
  std::function<Status()> fence;
  std::function<std::string()> default_export = nullptr;
  // Lists the problems outside the engine and the pair, so that the peer can show them too. It must
  // not block.
  std::function<Problems()> node_problems = nullptr;
  // Returns the settings, by name, that must be the same on both nodes, since clients would
  // otherwise see them change at a failover.
  std::function<std::map<std::string, std::string>()> settings_to_match = nullptr;
};

}  // namespace dormouse
