// Binding matches the disks in the configuration with the disks that the cache belongs to, and adds
// their volumes to the store. The calls run on the caller's thread and wait for the disks. Only
// bind_returned_disk() makes anything durable; the others leave that to the caller's checkpoint.
#pragma once

#include "cache/store/store.h"
#include "cache/volume/binding_rules.h"

namespace dormouse {

// Binds all volumes during recovery, and returns true if some disk had changed.
//  - It refuses a disk that is not the one on record, a disk that has changed under dirty data, and
//    dirty data whose volume is not configured.
//  - It drops the clean data of a disk that has changed behind the cache, or is not configured.
//  - It adds a known volume whose disk is absent or unreadable with that disk down, unless the
//    volume is being rebound or resized.
Result<bool> bind_volumes(Store& store, std::vector<VolumeSetup> setups, const BindingRules& rules);

// Adds a volume that the cache has no record of.
Status bind_new_volume(Store& store, VolumeId id, VolumeSetup setup, bool shared);

// Checks a disk that has been opened again, as a start would. If the disk passes, a checkpoint is
// stored, after which the disk may be written. Fails with Fault::refused if it is another disk, or
// has been changed.
Status bind_returned_disk(Store& store, Volume& volume, bool shared);

// Describes the disk of a new volume, with the size that the volume would have.
Result<DeviceInfo> describe_new_volume(const VolumeSetup& setup);

}  // namespace dormouse
