// The sets on the cache device. A set is an aligned run of a volume's blocks, and lives in a slot.
// Each block is absent, clean (equal to the hard disk) or dirty (newer than the hard disk), and has
// a checksum. A range is whole blocks within one set, unless a method says otherwise.
//
// Any thread may call it, and no call waits for a hard disk. A change is durable only after the
// next checkpoint, which stores the set map. Invariants 4 to 6 make a crash before then harmless.
//
// Invariants, which set_store.cc and set_table.cc check where they cite their numbers:
//  1. A slot is in exactly one state: free, mapped to a set, held for a bulk write, or evicted and
//     waiting for a checkpoint. A set has at most one slot.
//  2. Only a mapped slot has blocks, and they are blocks of its own set. Each volume's counts of
//     dirty blocks and dirty sets agree with the bitmaps.
//  3. A set with dirty or reserved blocks is never evicted.
//  4. store() overwrites only whole blocks, and only while the log durably holds all of their data.
//     If a crash tears such a block, the log still has it.
//  5. A fill writes only blocks that it has reserved and that are absent, and only once a
//     checkpoint has recorded the last invalidation in the set. So a fill replaces neither newer
//     data nor a block that the stored map calls valid.
//  6. An evicted slot is reused only once a checkpoint has recorded the eviction. So the stored map
//     never points at the data of another set.
//  7. A block turns clean only after the hard disk has been flushed, and only if the block has not
//     changed since it was read for write-back.
#pragma once

#include <array>
#include <atomic>
#include <map>
#include <set>

#include "cache/base/range_lock.h"
#include "cache/base/range_set.h"
#include "cache/ssd/bulk_set.h"
#include "cache/ssd/cache_device.h"
#include "cache/ssd/set_map.h"

namespace dormouse {

class SetStore {
 public:
  // Recovery calls replay() once, before anything else, with the bulk sets that were logged since
  // `map` was stored. Fails with Fault::corrupt if one of them contradicts the map or the geometry.
  SetStore(Runtime& runtime, CacheDevice& device, const Geometry& geometry, uint64_t cache_id,
           LoadedMap map);
  Status replay(const std::vector<BulkSet>& bulk_sets);

  // What a read found. A clean block that fails its checksum is dropped, and counts as absent.
  struct Found {
    Ranges clean;
    Ranges dirty;
    Ranges absent;
    Ranges corrupt;  // dirty blocks that fail their checksum or cannot be read
  };
  enum class Want { all, dirty_only };
  // With Want::dirty_only, clean blocks count as absent.
  Found read(Range blocks, MutableBytes out, Want want);
  // Makes the set that holds `address` the most recently used.
  void touch(Address address) {
    const Lock lock(mutex_);
    if (const auto slot = table_.find(set_of(address).begin)) table_.touch(*slot);
  }

  // These two let a caller read blocks from the device by itself, without locking their set.
  struct Location {
    static constexpr size_t kMaxBlocks = 64;
    uint64_t device_offset = 0;
    uint64_t checkpoints = 0;  // how many had finished at the lookup
    std::array<uint32_t, kMaxBlocks> checksums{};
  };
  // Finds the blocks and touches their set. Returns false unless all are present, in one set, and
  // no more than kMaxBlocks. It never waits, so it also returns false while the table is busy.
  bool locate(Range blocks, Location& found);
  // Returns true if `data`, which was read after locate(), is what the blocks held at the lookup.
  // The caller has kept writers away, and the log had nothing for the blocks, so store() cannot
  // have overwritten them. Anything else that does needs a checkpoint first (invariants 5 and 6).
  bool confirm(Range blocks, const Location& location, Bytes data) const;

  // Gives the set a slot if it has none and more than `spare` slots are free. Returns whether the
  // set has a slot.
  bool allocate(Address set_address, uint64_t spare);
  // Writes `runs` as dirty blocks, taking their data from `image`, which holds all of `set`.
  // Returns false if the set has no slot. The caller upholds invariant 4.
  Result<bool> store(Range set, Bytes image, const Ranges& runs);
  // Writes whole sets, each from its image, into free slots. The data is durable on
  // return, but no reader sees it until adopt(). abandon() frees the slots instead. The result is
  // empty if too few slots are free, or if the device lacks space.
  Result<std::vector<BulkSet>> write_bulk_sets(const Ranges& sets, std::span<const Bytes> images);
  void adopt(const BulkSet& bulk_set);
  void abandon(const std::vector<BulkSet>& bulk_sets);
  // Makes every block absent that `range` touches, even a dirty one. The range may have any size.
  // The hard disk must durably hold the data, unless the caller means to discard it.
  void invalidate(Range range);

  // A read miss reserves its blocks before it reads the hard disk, and fills them afterwards.
  struct Reservation {
    Ranges blocks;
    uint64_t made_at = 0;  // by the invalidation clock
  };
  // Reserves those of `blocks` that are absent and not reserved yet. `spare` is as for allocate().
  Reservation reserve(Range blocks, uint64_t spare);
  struct Fill {
    Reservation reservation;
    Range source;
    Bytes data;  // holds the range `source`, or is empty if the read failed
  };
  // Stores the reserved blocks as clean, and ends the reservations. Blocks that may have been
  // written since their reservation are skipped. The SSD gets the writes together.
  Status fill(std::vector<Fill> fills);

  // Supplies a run of blocks without reading the SSD, or returns false.
  using ReadFromMemory = std::function<bool(Range, MutableBytes)>;
  // Reads a set's dirty blocks for write-back, and from then on watches them for changes.
  Found begin_write_back(Range set, MutableBytes out, const ReadFromMemory& from_memory);
  // Ends the watch. If the hard disk durably holds the blocks, `written` is true, and the blocks
  // that have not changed turn clean.
  void finish_write_back(Range set, bool written);

  // Evicts up to `count` clean sets from among the `among` coldest, and returns how many it
  // evicted.
  uint64_t evict(uint64_t count, uint64_t among);
  // These two are as in SetTable.
  std::vector<Address> coldest_dirty_sets(uint64_t count, uint64_t volume_mask);
  std::vector<Address> hottest_sets(uint64_t count);
  // The blocks that are present, or only those that are dirty, in a range of any size.
  Ranges blocks(Range range, Want want);

  // A checkpoint takes the changed pages of the map from begin_checkpoint(). Once they are durable,
  // finish_checkpoint() frees the slots that had been evicted. Checkpoints must not overlap.
  struct Checkpoint {
    MapUpdate update;
    std::vector<Slot> evicted;
    uint64_t taken_at = 0;  // by the invalidation clock
  };
  Checkpoint begin_checkpoint();
  void finish_checkpoint(const Checkpoint& checkpoint);
  const SetMap& map() const { return map_; }

  struct Usage {
    uint64_t free_sets;
    uint64_t evicted_sets;  // these become free at the next checkpoint
    uint64_t dirty_sets;
    uint64_t corrupt_clean_blocks;  // found and dropped so far
    uint64_t blocks_cleaned;        // by write-back, so far
    bool map_changed;               // since the last checkpoint
  };
  Usage usage() const;
  uint64_t dirty_bytes(VolumeId volume) const;
  uint64_t dirty_sets(VolumeId volume) const;
  const Geometry& geometry() const { return geometry_; }
  Range set_of(Address address) const {
    return Range::sized(round_down(address, geometry_.set_bytes), geometry_.set_bytes);
  }

 private:
  uint64_t offset_in(Slot slot, Address block) const {
    return geometry_.set_offset(slot) + block % geometry_.set_bytes;
  }
  Found read_locked(Range blocks, MutableBytes out, Want want,
                    const ReadFromMemory& from_memory = {});
  uint32_t block_checksum(Range block, Bytes data) const {
    return checksum(data, cache_id_ + block.begin);
  }
  void map_bulk_set(const BulkSet& bulk_set) REQUIRES(mutex_);
  struct Run {
    Slot slot;
    Range blocks;
    Bytes data;
  };
  // The callers of these two hold the sets exclusively. The first returns false if the device lacks
  // space. The second adds to `runs` what the fill may write.
  Result<bool> write_blocks(const std::vector<Run>& runs, BlockState state);
  void end_reservation(const Fill& fill, std::vector<Run>& runs);
  std::optional<Slot> find_or_allocate(Address set_address, uint64_t spare) REQUIRES(mutex_);
  void mark(Slot slot, Range blocks, BlockState state) REQUIRES(mutex_);

  CacheDevice& device_;
  const Geometry geometry_;
  const uint64_t cache_id_;
  const SetMap map_;
  // A whole set is locked across I/O to its slot: shared to read, and exclusively to write or
  // unmap.
  RangeLock set_locks_;

  std::atomic<uint64_t> finished_checkpoints_ = 0;  // changes only under mutex_

  mutable Mutex mutex_;
  SetTable table_ GUARDED_BY(mutex_);
  std::set<uint64_t> changed_pages_ GUARDED_BY(mutex_);  // of the map, since the last checkpoint
  std::vector<Slot> evicted_ GUARDED_BY(mutex_);
  RangeSet writing_back_ GUARDED_BY(mutex_);  // the blocks that are being watched
  // The invalidation clock ticks whenever blocks become absent. It orders invalidations,
  // reservations and checkpoints for invariant 5.
  uint64_t clock_ GUARDED_BY(mutex_) = 1;
  // The time of a slot's last invalidation, for as long as a checkpoint or a fill may not know of
  // it.
  std::map<Slot, uint64_t> invalidated_at_ GUARDED_BY(mutex_);
  uint64_t checkpointed_at_ GUARDED_BY(mutex_) = 1;
  uint64_t blocks_cleaned_ GUARDED_BY(mutex_) = 0;
  uint64_t corrupt_clean_blocks_ GUARDED_BY(mutex_) = 0;
};

}  // namespace dormouse
