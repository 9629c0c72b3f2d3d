#pragma once

#include "cache/flow/volume.h"

namespace dormouse {

struct FormatOptions {
  uint64_t size_bytes = 0;  // 0 for the whole device
  uint64_t block_bytes = kPageBytes;
  uint64_t set_bytes = Geometry::kDefaultSetBytes;
  uint64_t log_bytes = 0;  // 0 to choose
  bool discard_dirty_data = false;
  bool overwrite_foreign_data = false;
};

Result<Geometry> plan_cache(const DeviceInfo& info, const FormatOptions& options);

// Makes `device` an empty cache for these volumes, whose disks are only read. A power cut leaves
// the old cache or the new one. `ring_memory` is the old cache's, which may hold dirty data too.
Result<Geometry> format_cache(Runtime& runtime, std::unique_ptr<Device> device,
                              MutableBytes ring_memory, std::vector<VolumeSetup> volumes,
                              const FormatOptions& options);

}  // namespace dormouse
