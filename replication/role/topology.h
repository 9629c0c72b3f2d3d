#pragma once

#include "replication/session/context.h"

namespace dormouse {

// Whether another node may be writing this cache's disks. The cache remembers that, so that no edit
// of the configuration lets a standby write old data to a shared disk. Fails if the configuration
// names a topology that the cache cannot take on.
Result<bool> disks_are_shared(const Superblock& superblock, const PairSettings& settings);

}  // namespace dormouse
