// Matching the disks in the configuration with those that the cache belongs to.
#pragma once

#include "cache/store/store.h"
#include "cache/volume/binding_rules.h"

namespace dormouse {

// Adds the volumes to a store that has not been activated. Refuses, writing nothing, a disk that
// is not the one on record, and dirty data without its volume. Drops the clean data of a disk that
// has changed behind the cache or left the configuration. A known volume whose disk is absent or
// cannot be read is added with that disk down, and so is one of several whose disk has changed
// under dirty data, except in a rebind. True if a disk had changed.
Result<bool> bind_volumes(Store& store, std::vector<VolumeSetup> setups, const BindingRules& rules);

// Adds a volume that the cache has no record of.
Status bind_new_volume(Store& store, VolumeId id, VolumeSetup setup, bool shared);

// Makes the checks of a start on a disk that has been opened again, and if it passes them, brings
// the superblock up to date so that the disk may be written. Fault::refused if it is another disk,
// or has been changed.
Status bind_returned_disk(Store& store, Volume& volume, bool shared);

// The disk of a volume that the cache has no record of, with the size that the volume would have.
Result<DeviceInfo> describe_new_volume(const VolumeSetup& setup);

}  // namespace dormouse
