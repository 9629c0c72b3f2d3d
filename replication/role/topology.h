// A cache remembers whether its disks are shared with the peer, so that no edit of the
// configuration lets a standby write old data to a shared disk. Any thread may call this function,
// which is pure.
#pragma once

#include "replication/session/context.h"

namespace dormouse {

// Returns whether another node may be writing this cache's disks. Fails if the configuration names
// a topology that the cache cannot take on.
Result<bool> disks_are_shared(const Superblock& superblock, const PairSettings& settings);

}  // namespace dormouse
