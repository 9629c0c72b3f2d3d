#pragma once

#include "cache/ring/write_ring.h"
#include "cache/ssd/cache_device.h"
#include "cache/ssd/log.h"
#include "cache/ssd/out_of_sync_map.h"
#include "cache/ssd/set_store.h"
#include "cache/store/shares.h"
#include "cache/volume/volume.h"

namespace dormouse {

// The tiers that hold data, newest first: ring, log, sets, disks; and the checkpoint that makes
// their state durable together. Data moves down only, and enters the lower tier before it leaves
// the upper, so whoever looks from the top down cannot miss it. Starts no thread. Thread-safe once
// loaded.
class Store {
 public:
  // Recovers the state without writing anything. `ring_memory` must outlive the store.
  static Result<std::unique_ptr<Store>> load(Runtime& runtime, std::unique_ptr<Device> device,
                                             MutableBytes ring_memory);
  // Makes the recovered state durable and ready for writes, with `volumes` as the disks on record.
  // `distrusted` counts as a loss of memory: this node may lack what it once had.
  Status activate(bool distrusted);

  // Stores the set map and the superblock, after `edit`, and frees the log and the evicted sets
  // that the old state needed. Everything in the log is durable on return. Never waits for a hard
  // disk.
  Status checkpoint(const std::function<void(Superblock&)>& edit = {});
  Superblock superblock() const { return superblock_.get(); }
  // Durably logs a frame that ends with the records of `bulk_sets`, and has the sets adopt them.
  // If the log has no room they are given up, and the answer is false.
  Result<bool> commit_bulk_sets(const Batch& frame, const std::vector<BulkSet>& bulk_sets);
  // Flushes a disk whose writer lock the caller holds. Afterwards its writes may count as clean.
  Status commit_disk(Volume& volume, uint64_t ticket);

  // What the ring, the log or a dirty block holds of `range`.
  RangeSet dirty(Range range);
  // Quick, but counts a byte twice if two tiers hold it.
  uint64_t dirty_bytes(VolumeId volume) const;
  // The ring was needed and is gone: writes that were never flushed may be too.
  bool memory_lost() const { return memory_lost_; }

  // Dirty ranges that failed a checksum, to be looked at again.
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
  std::atomic<double> promised_to_relocate =
      0;  // the share of the log that compaction passes will write
  // Spares a read of the SSD, if the DRAM tier is sure to have the same bytes: those that the log
  // has at `position`, or without one, those of a set that the caller has locked. Never waits.
  std::function<bool(Range, std::optional<uint64_t> position, MutableBytes)> read_from_memory;
  std::atomic<bool> stopping = false;  // long work gives up

 private:
  Store(Runtime& host, std::unique_ptr<CacheDevice> cache_device, const Superblock& superblock,
        const std::vector<FrameLabel>& frames, MutableBytes ring_memory);
  Status log_lost_bulk_sets();

  std::vector<CopyRepair> repairs_;
  bool ring_recovered_ = false;
  bool memory_lost_ = false;
  IoLock checkpoint_lock_;
  Shared<Superblock> superblock_;
  Mutex mutex_;
  RangeSet suspects_ GUARDED_BY(mutex_);
};

}  // namespace dormouse
