// The cache engine: several volumes over one write ring, one log and one store of sets.
//
// This class opens, starts and stops the engine, and one thread does that. It hands out an
// interface to each kind of user, which is valid for as long as the engine exists:
//
//   io()            front ends         io_port.h
//   replication()   the pair           replication_port.h
//   admin()         the operator       admin_port.h
//   status()        all of them        cache_status.h, which only reads
//
// Code outside cache/ can reach nothing else of a running engine; layers.cmake sees to that.
#pragma once

#include "cache/api/admin_port.h"
#include "cache/api/replication_port.h"
#include "cache/volume/binding_rules.h"

namespace dormouse {

struct EngineOptions {
  uint64_t memory_bytes = 256 * MiB;  // for everything but the map of the sets
  BindingRules binding;
};

class Engine {
 public:
  // Recovers the cache, and makes the result durable. `ring_memory` must outlive the engine. No
  // thread is left running, except inside a disk that hangs, so the process may fork afterwards.
  static Result<std::unique_ptr<Engine>> open(Runtime& runtime, std::unique_ptr<Device> cache,
                                              MutableBytes ring_memory,
                                              std::vector<VolumeSetup> volumes,
                                              const EngineOptions& options);
  // Starts the background threads.
  void start();
  // Refuses further writes. On return everything is durable, so the ring is no longer needed.
  Status close();
  // Makes every call that waits give up. Any thread may call this.
  void abort();
  // Destroying an engine that was not closed leaves the cache as a kill would.
  ~Engine();

  IoPort& io() { return replication_.io; }
  ReplicationPort& replication() { return replication_; }
  AdminPort& admin() { return admin_; }
  const CacheStatus& status() const { return status_; }
  // For tests, which alone may include the definition.
  Components& components() { return *parts_; }

  // All the memory that an engine will use. That is `memory_bytes`, if it covers the ring and the
  // buffers, plus set_map_memory().
  static uint64_t memory_needed(const Geometry& geometry, uint64_t ring_bytes,
                                uint64_t memory_bytes);
  static uint64_t set_map_memory(const Geometry& geometry);

 private:
  explicit Engine(std::unique_ptr<Components> parts);
  void stop_workers();

  const std::unique_ptr<Components> parts_;
  const CacheStatus status_;
  AdminPort admin_;
  ReplicationPort replication_;
};

}  // namespace dormouse
