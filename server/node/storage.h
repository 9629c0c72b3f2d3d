// From a configuration to devices and an engine.
#pragma once

#include "cache/engine.h"
#include "server/config/config.h"
#include "server/node/ring_file.h"

namespace dormouse {

constexpr uint64_t kDefaultCacheFileBytes = GiB;

// Opens volumes' disks. Those on one physical disk get one spindle.
class DiskOpener {
 public:
  explicit DiskOpener(Runtime& runtime) : runtime_(runtime) {}
  Result<VolumeSetup> open(const VolumeConfig& volume, Locking locking);
  Result<std::vector<VolumeSetup>> open_all(const Config& config);
  // So that a disk which is used again gets the settings of its new volume.
  void forget_spindles_unused_by(const std::vector<Volume*>& volumes);

 private:
  Result<std::shared_ptr<Spindle>> spindle_for(const VolumeConfig& volume);
  Result<std::shared_ptr<Spindle>> spindle_by_settings(const VolumeConfig& volume);

  Runtime& runtime_;
  std::map<std::string, std::shared_ptr<Spindle>> by_disk_;
  std::map<Command, std::shared_ptr<Spindle>> by_command_;
};

// An engine with the memory under it.
struct Storage {
  // Writes nothing unless everything checks, except to make a missing cache in memory. The engine
  // is not started.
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
