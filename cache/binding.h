// Matching the disks in the configuration with those that the cache belongs to.
#pragma once

#include "cache/flow/store.h"

namespace dormouse {

struct BindingRules {
  // The operator's word that these are the cache's disks, copied, moved or grown. Their contents
  // must still match.
  bool rebind = false;
  // Another node writes these disks too: their contents prove nothing, and they start offline.
  bool shared = false;
};

// Adds the volumes to a store that has not been activated. Refuses, writing nothing, a disk that
// is not the one on record, and dirty data without its disk. Drops the clean data of a disk that
// has changed behind the cache or left the configuration. True if a disk had changed.
Result<bool> bind_volumes(Store& store, std::vector<VolumeSetup> setups, const BindingRules& rules);

// Adds a volume that the cache has no record of.
Status bind_new_volume(Store& store, VolumeId id, VolumeSetup setup, bool shared);

Status check_volume_limits(const std::string& name, const DeviceInfo& disk);

}  // namespace dormouse
