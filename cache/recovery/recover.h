// Recovery turns what a stop, a kill or a power cut has left into a working Store. Every start goes
// through it, and recover.cc has its ten steps in order.
//
// One thread calls the three functions below, in order, before any other thread uses the store.
// Only the last function writes, so a caller that merely inspects a cache stops before it.
#pragma once

#include "cache/store/store.h"
#include "cache/volume/binding_rules.h"

namespace dormouse {

// A cache that has been recovered in memory. Its store may be read, but not yet written.
struct RecoveredCache {
  std::unique_ptr<Store> store;
  // The writes that make the two copies of the superblock and of the set map equal again.
  std::vector<CopyRepair> repairs;
  // The write ring of the last run was found, and holds every record that the log lacks.
  bool ring_recovered = false;
  // The ring was needed and is gone, so writes that were never flushed may be gone too.
  bool ring_lost = false;
  // Some disk was changed behind the cache, or replaced by a copy.
  bool disk_changed = false;
};

// Steps 1 to 6 read the cache device and the write ring, and write nothing. `ring_memory` must
// outlive the store. Fails with Fault::invalid if the device holds no cache that it can use, and
// with Fault::corrupt if flushed data is gone and nothing says which addresses it had.
Result<RecoveredCache> recover_cache(Runtime& runtime, std::unique_ptr<Device> device,
                                     MutableBytes ring_memory);

// Step 7 adds the volumes to the store. It reads their disks, and writes nothing. Fails with
// Fault::refused if a disk is not the one that the cache belongs to.
Status recover_volumes(RecoveredCache& cache, std::vector<VolumeSetup> volumes,
                       const BindingRules& rules);

// Steps 8 to 10 write. On return the recovered state is durable, and the store takes writes.
Result<std::unique_ptr<Store>> finish_recovery(RecoveredCache cache);

}  // namespace dormouse
