// The tiers that hold data, from the newest to the oldest: the write ring, the log, the sets and
// the hard disks. The store also writes the checkpoint, which makes the state of the log and the
// sets durable together. It starts no thread. Any thread may call it once recovery has finished.
//
// Data only moves down, and it enters the lower tier before it leaves the upper. A reader that
// looks from the top down therefore cannot miss it.
//
// Invariants of the checkpoint:
//  1. The log's new tail is chosen before the set map is copied, so the map has every block that
//     the log lets go of.
//  2. The device is flushed before the map is written, so the data that the map and the superblock
//     refer to is durable.
//  3. Both copies of the map are durable before either superblock is written, because recovery may
//     be left with either copy. Copy 0 of each is flushed before copy 1 is touched.
//  4. Log space and evicted slots are reused only after both superblocks are durable.
//  5. Every bulk set that was logged before a checkpoint is in that checkpoint's map.
//  6. The first checkpoint is recovery's, and no checkpoint changes the cache's id or layout.
#pragma once

#include "cache/ring/write_ring.h"
#include "cache/ssd/cache_device.h"
#include "cache/ssd/log.h"
#include "cache/ssd/out_of_sync_map.h"
#include "cache/ssd/set_store.h"
#include "cache/store/shares.h"
#include "cache/volume/volume.h"

namespace dormouse {

class Store {
 public:
  // Only recovery makes a store. The log, the ring and the out-of-sync map start empty, and
  // recovery fills them. `ring_memory` must outlive the store.
  Store(Runtime& host, std::unique_ptr<CacheDevice> cache_device, const Superblock& superblock,
        LoadedMap map, MutableBytes ring_memory);

  // Stores the set map and the superblock, which `edit` may change first. On return both are
  // durable, and so is everything in the log. It never waits for a hard disk.
  Status checkpoint(const std::function<void(Superblock&)>& edit = {});
  // The superblock as of the last checkpoint. Its out-of-sync ranges may be left out.
  Superblock superblock() const { return superblock_.get(); }
  // Durably logs a frame that ends with the records of `bulk_sets`, and makes those sets visible.
  // If the log has no room, it frees their slots and returns false.
  Result<bool> commit_bulk_sets(const Batch& frame, const std::vector<BulkSet>& bulk_sets);

  // The parts of `range` that are not on a hard disk yet.
  RangeSet dirty(Range range);
  // This is quicker than dirty(), but counts a byte twice if two tiers hold it.
  uint64_t dirty_bytes(VolumeId volume) const;

  // Remembers dirty ranges that have failed their checksum. Whoever takes the ranges reads them
  // again, since the error may have passed or a client may have overwritten them.
  void report_corrupt(const Ranges& ranges);
  Ranges take_corrupt_ranges();

  Runtime& runtime;
  const std::unique_ptr<CacheDevice> device;
  const Geometry geometry;
  WriteRing ring;
  Log log;
  SetStore sets;
  OutOfSyncMap out_of_sync;
  Volumes volumes;
  Shares shares{volumes, ring, log, sets};
  // The share of the log that compaction passes have buffered for relocation and not yet written.
  std::atomic<double> promised_to_relocate = 0;
  // Copies a range from the page cache, to spare a read of the SSD, and never waits. It returns
  // false unless the pages are sure to hold the bytes that the log has at `position`. Without a
  // position, the bytes are those of a set that the caller has locked.
  std::function<bool(Range, std::optional<uint64_t> position, MutableBytes)> read_from_memory;
  // This is set when the engine stops, and makes long work give up.
  std::atomic<bool> stopping = false;

 private:
  IoLock checkpoint_lock_;
  Shared<Superblock> superblock_;
  Mutex mutex_;
  RangeSet corrupt_ GUARDED_BY(mutex_);
};

}  // namespace dormouse
