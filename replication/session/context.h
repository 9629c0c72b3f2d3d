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
  bool volatile_cache = false;  // so a flush has to reach the disks
  bool paired = false;          // if not, the rest means nothing
  Endpoint listen;
  Endpoint peer;
  Credentials credentials;
  TransportChoice transport = TransportChoice::automatic;
  bool flush_to_media = true;
  bool shared_disks = false;
  bool drain_when_alone = true;
  Duration timeout = 1200ms;            // of silence, before the peer is given up
  Duration slow_timeout = 10s;          // for a live peer to take a batch or a flush
  Duration generation_interval = 1min;  // while there are writes; see generations.h
  uint64_t resync_bytes_per_second = 200 * MiB;

  Duration heartbeat_interval() const { return timeout / 12; }
  Duration lease() const { return timeout * 5 / 12; }
};

// What a node's replication code works with. All of it outlives that code.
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
  // What is wrong outside the engine and the pair, for the peer to show too. Must not block.
  std::function<Problems()> node_problems = nullptr;
  // Settings, by name, that clients would see change at a failover unless the peer's are the same.
  std::function<std::map<std::string, std::string>()> settings_to_match = nullptr;
};

}  // namespace dormouse
