// Work on a cache that no engine has open. Each call runs on the caller's thread, and only
// format_cache() writes anything. `ring_memory` is the node's write ring, or at least
// kMinRingBytes of zeroes if it has none.
#pragma once

#include "cache/base/range_set.h"
#include "cache/ssd/superblock.h"
#include "cache/volume/binding_rules.h"
#include "cache/volume/volume.h"

namespace dormouse {

struct FormatOptions {
  uint64_t size_bytes = 0;  // 0 for the whole device
  uint64_t block_bytes = kPageBytes;
  uint64_t set_bytes = Geometry::kDefaultSetBytes;
  uint64_t log_bytes = 0;  // 0 to have a size chosen
  bool discard_dirty_data = false;
  bool overwrite_foreign_data = false;
};

// The layout that format_cache() would give such a device.
Result<Geometry> plan_cache(const DeviceInfo& info, const FormatOptions& options);

// Makes `device` an empty cache for these volumes, whose disks are only read. The new cache is
// durable on return, and a power cut leaves either the old cache or the new one. Unless the options
// allow it, this refuses to destroy dirty data, in the ring or on the device, or foreign data.
Result<Geometry> format_cache(Runtime& runtime, std::unique_ptr<Device> device,
                              MutableBytes ring_memory, std::vector<VolumeSetup> volumes,
                              const FormatOptions& options);

// Fails with Fault::invalid if the device has never been formatted.
Result<Superblock> inspect_superblock(Device& device);

struct Inspection {
  Superblock superblock;
  bool ring_lost = false;  // as after a power cut, so writes that were never flushed may be gone
  RangeSet dirty;
  Ranges lost;  // dirty data that fails its checksum
};
// Recovers the cache in memory, and reads all of it against its checksums.
Result<Inspection> inspect_cache(Runtime& runtime, std::unique_ptr<Device> device,
                                 MutableBytes ring_memory);

// Fails if Engine::open() would, or if it would leave a volume offline although its disk is there.
Status rehearse_open(Runtime& runtime, std::unique_ptr<Device> device, MutableBytes ring_memory,
                     std::vector<VolumeSetup> volumes, const BindingRules& rules);

}  // namespace dormouse
