// From a configuration to devices and an engine.
#pragma once

#include "cache/api/engine.h"
#include "server/config/config.h"
#include "server/storage/ring_file.h"
#include "server/storage/spindles.h"

namespace dormouse {

constexpr uint64_t kDefaultCacheFileBytes = GiB;

// Opens volumes' disks. Those on one physical disk get one spindle.
class DiskOpener {
 public:
  // Whether a disk that cannot be opened is an error, or a setup without a device.
  enum class IfAbsent { fail, go_on };

  explicit DiskOpener(Runtime& runtime);
  Result<VolumeSetup> open(const VolumeConfig& volume, Locking locking,
                           IfAbsent if_absent = IfAbsent::fail);
  Result<std::vector<VolumeSetup>> open_all(const Config& config,
                                            IfAbsent if_absent = IfAbsent::fail);
  // So that a disk which is used again gets the settings of its new volume.
  void forget_spindles_unused_by(const std::vector<const Volume*>& volumes);

 private:
  Runtime& runtime_;
  std::shared_ptr<Spindles> spindles_;  // which the disks need again when they are reopened
};

// An engine with the memory under it.
struct Storage {
  // Writes nothing unless everything checks, except to make a missing cache in memory. The engine
  // is not started. Except for a rebind, the disks of known volumes may be absent.
  static Result<Storage> open(Runtime& runtime, const Config& config, DiskOpener& disks,
                              bool rebind = false);
  // A clean stop, after which the ring is not needed.
  Status close() const;

  RingFile ring;
  std::unique_ptr<Engine> engine;
};

// Whether `format` would make a file there. A missing device node is a mistake instead.
bool may_be_created(const std::string& cache_device);
Result<std::unique_ptr<Device>> open_cache_device(const Config& config);
// Creates the cache first if it is a missing file.
Result<Geometry> format_storage(Runtime& runtime, const Config& config);
// All that a node with this cache may allocate for itself.
uint64_t predict_memory(const Config& config, const Geometry& geometry);
// Fails if this machine has less than that.
Status check_memory(const Config& config, const Geometry& geometry);

}  // namespace dormouse
