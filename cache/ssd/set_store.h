#pragma once

#include <array>
#include <map>

#include "cache/base/range_lock.h"
#include "cache/base/range_set.h"
#include "cache/ssd/bulk_set.h"
#include "cache/ssd/cache_device.h"
#include "cache/ssd/set_map.h"

namespace dormouse {

// The sets on the SSD: whole blocks, each with a checksum. A clean block equals the HDD's; a dirty
// one is newer. Thread-safe. Ranges are whole blocks within one set unless a method says otherwise.
//
// The stored map lags behind, so three rules keep a crash harmless:
//  - store() overwrites a block only while the log durably holds all of it;
//  - a fill enters a set only once a checkpoint has recorded the set's last invalidation;
//  - an evicted slot is reused only once a checkpoint has recorded the eviction.
class SetStore {
 public:
  SetStore(Runtime& runtime, CacheDevice& device, const Geometry& geometry, uint64_t cache_id);
  // `stored` is false for a map that has never been written. `bulk_sets` are those logged since.
  Status load(bool stored, const std::vector<BulkSet>& bulk_sets, std::vector<CopyRepair>& repairs);

  // What a read found. Corrupt clean blocks are dropped, and so count as absent.
  struct Found {
    Ranges clean;
    Ranges dirty;
    Ranges absent;
    Ranges corrupt;  // and dirty
  };
  enum class Want { all, dirty_only };
  Found read(Range blocks, MutableBytes out, Want want);
  void touch(Address address);

  // Gives the set a slot if it has none and more than `spare` are free. False if it is left
  // without.
  bool allocate(Address set_address, uint64_t spare);
  // Stores runs of dirty blocks from `image`, which holds `set`. False if the set has no slot.
  Result<bool> store(Range set, Bytes image, const Ranges& runs);
  // Writes whole sets, back to back in `images`, into free slots, durably. Nobody sees them until
  // adopt(); abandon() frees the slots instead. Empty if too few are free, or the device lacks
  // space.
  Result<std::vector<BulkSet>> write_bulk_sets(const Ranges& sets, Bytes images);
  void adopt(const BulkSet& bulk_set);
  void abandon(const std::vector<BulkSet>& bulk_sets);
  // Forgets every block that `range`, of any size, touches. The HDD must hold them durably.
  void invalidate(Range range);

  // Blocks promised to data that is about to be read from the HDD.
  struct Reservation {
    Ranges blocks;
    uint64_t made_at = 0;
  };
  Reservation reserve(Range blocks, uint64_t spare);
  // Ends a reservation. `data` holds `source`, or is empty to give up. Blocks that a write has
  // overtaken meanwhile are skipped.
  Status fill(const Reservation& reservation, Range source, Bytes data);

  // Reads a set's dirty blocks to write them back, and watches them. Once the HDD holds them,
  // finish_write_back() marks clean those that have not changed since.
  // `recall` is offered each run of them first, and is true if it had a copy.
  using Recall = std::function<bool(Range, MutableBytes)>;
  Found begin_write_back(Range set, MutableBytes out, const Recall& recall);
  void finish_write_back(Range set, bool written);

  // Evicts up to `count` clean sets from among the `among` coldest. Returns how many.
  uint64_t evict(uint64_t count, uint64_t among);
  std::vector<Address> coldest_dirty_sets(uint64_t count, uint64_t volume_mask);
  std::vector<Address> hottest_sets(uint64_t count);
  // The valid or the dirty blocks in a range of any size.
  Ranges blocks(Range range, Want want);

  struct Checkpoint {
    MapUpdate update;
    std::vector<Slot> evicted;
    uint64_t taken_at = 0;
  };
  Checkpoint begin_checkpoint();
  void finish_checkpoint(const Checkpoint& checkpoint);
  const SetMap& map() const { return map_; }

  struct Usage {
    uint64_t free_sets;
    uint64_t leaving_sets;  // free after the next checkpoint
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
  uint64_t index_of(Address block) const {
    return block % geometry_.set_bytes / geometry_.block_bytes;
  }
  uint64_t offset_in(Slot slot, Address block) const {
    return geometry_.set_offset(slot) + block % geometry_.set_bytes;
  }
  Found read_locked(Range blocks, MutableBytes out, Want want, const Recall& recall = {});
  uint32_t block_checksum(Range block, Bytes data) const {
    return checksum(data, cache_id_ + block.begin);
  }
  void put(const BulkSet& bulk_set) REQUIRES(mutex_);
  // False if the device lacks space.
  Result<bool> write_blocks(Slot slot, Range source, Bytes data, const Ranges& runs, bool dirty);
  std::optional<Slot> find_or_allocate(Address set_address, uint64_t spare) REQUIRES(mutex_);
  void mark(Slot slot, Range blocks, bool valid, bool dirty) REQUIRES(mutex_);
  std::vector<Address> mapped_sets(Range range) REQUIRES(mutex_);

  CacheDevice& device_;
  const Geometry geometry_;
  const uint64_t cache_id_;
  const SetMap map_;
  RangeLock set_locks_;  // on whole sets, across SSD I/O only

  mutable Mutex mutex_;
  SetTable table_ GUARDED_BY(mutex_);
  std::set<uint64_t> changed_pages_ GUARDED_BY(mutex_);
  std::vector<Slot> evicted_ GUARDED_BY(mutex_);
  RangeSet writing_back_ GUARDED_BY(mutex_);
  uint64_t clock_ GUARDED_BY(mutex_) = 1;  // ticks at each invalidation
  // By that clock, for the sets whose last invalidation a checkpoint or a fill may not know of.
  std::map<Slot, uint64_t> invalidated_at_ GUARDED_BY(mutex_);
  uint64_t checkpointed_at_ GUARDED_BY(mutex_) = 1;
  std::array<uint64_t, kMaxVolumes> dirty_blocks_ GUARDED_BY(mutex_){};
  std::array<uint64_t, kMaxVolumes> dirty_sets_ GUARDED_BY(mutex_){};
  uint64_t blocks_cleaned_ GUARDED_BY(mutex_) = 0;
  uint64_t corrupt_clean_blocks_ GUARDED_BY(mutex_) = 0;
};

}  // namespace dormouse
