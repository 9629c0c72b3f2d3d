// Turns a configuration into open devices and an engine, for a node and for the commands that work
// on a stopped node. The calls block on the devices. Make them from one thread at a time.
#pragma once

#include "cache/api/engine.h"
#include "server/config/config.h"
#include "server/storage/ring_file.h"
#include "server/storage/spindles.h"

namespace dormouse {

constexpr uint64_t kDefaultCacheFileBytes = GiB;

// Opens the disks of volumes. Volumes on one physical disk get one spindle.
class DiskOpener {
 public:
  // Whether a disk that cannot be opened is an error, or a setup without a device.
  enum class IfAbsent { fail, go_on };

  explicit DiskOpener(Runtime& runtime);
  Result<VolumeSetup> open(const VolumeConfig& volume, Locking locking,
                           IfAbsent if_absent = IfAbsent::fail);
  Result<std::vector<VolumeSetup>> open_all(const Config& config,
                                            IfAbsent if_absent = IfAbsent::fail);
  // Call this before adding volumes, so that a disk which is used again gets the power settings of
  // its new volume.
  void forget_spindles_unused_by(const std::vector<const Volume*>& volumes);

 private:
  Runtime& runtime_;
  std::shared_ptr<Spindles> spindles_;  // shared with the functions that reopen disks
};

// An engine together with the memory of its write ring.
struct Storage {
  // Writes nothing unless everything checks, except to make a missing cache in memory. The engine
  // is not started. Except for a rebind, the disks of known volumes may be absent.
  static Result<Storage> open(Runtime& runtime, const Config& config, DiskOpener& disks,
                              bool rebind = false);
  // Stops the engine cleanly and removes the ring. After a success every write is durable.
  Status close() const;

  RingFile ring;
  std::unique_ptr<Engine> engine;
};

// True if `dormouse format` would create a file at that path. A missing device node is a mistake,
// and is never created.
bool may_be_created(const std::string& cache_device);
Result<std::unique_ptr<Device>> open_cache_device(const Config& config);
// Formats the cache, after creating it if it is a missing file. The format is durable on return.
Result<Geometry> format_storage(Runtime& runtime, const Config& config);
// Returns the most memory that a node with this cache may allocate for itself.
uint64_t predict_memory(const Config& config, const Geometry& geometry);
// Fails if this machine has less memory than predict_memory() returns.
Status check_memory(const Config& config, const Geometry& geometry);

}  // namespace dormouse
