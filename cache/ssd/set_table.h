// The set store's state in memory: which set each slot holds, and the state and the checksum of
// each block. The table does no I/O. One thread at a time may call it, which SetStore's mutex
// ensures. The invariants that it checks are those of set_store.h.
//
// Everything is in flat arrays, to keep the memory for each block small. A hash table finds the
// slot of a set. A mapped slot is on the LRU list, and a free slot is on the free list.
#pragma once

#include <array>
#include <optional>
#include <vector>

#include "cache/base/range.h"
#include "cache/ssd/geometry.h"

namespace dormouse {

// The number of a place for one set on the cache device.
using Slot = uint32_t;

enum class BlockState {
  absent,
  clean,  // equal to the hard disk
  dirty,  // newer than the hard disk
};

// A view of a bitmap that has one bit for each block of a set.
class BlockBits {
 public:
  explicit BlockBits(std::span<uint64_t> words) : words_(words) {}

  bool operator[](uint64_t block) const { return (words_[block / 64] >> block % 64 & 1U) != 0; }
  void set(uint64_t block, bool value) const {
    uint64_t& word = words_[block / 64];
    word = (word & ~(1ULL << block % 64)) | uint64_t{value} << block % 64;
  }
  uint64_t count() const {
    uint64_t total = 0;
    for (const uint64_t word : words_) total += static_cast<uint64_t>(std::popcount(word));
    return total;
  }
  bool any() const { return count() != 0; }
  std::span<uint64_t> words() const { return words_; }

 private:
  std::span<uint64_t> words_;
};

class SetTable {
 public:
  explicit SetTable(const Geometry& geometry);
  static uint64_t memory_bytes(const Geometry& geometry);

  std::optional<Slot> find(Address set_address) const;
  bool mapped(Slot slot) const { return sets_[slot].address != kUnmapped; }
  Address address(Slot slot) const { return sets_[slot].address; }
  // Gives a set to a slot that is on neither list. The set starts empty and most recently used.
  void map(Slot slot, Address set_address);
  // Leaves the slot on neither list. The set must have no dirty blocks.
  void unmap(Slot slot);

  void add_free(Slot slot);
  std::optional<Slot> take_free();
  uint64_t free_count() const { return free_count_; }

  // Makes the set the most recently used.
  void touch(Slot slot);

  // These four return the addresses of sets. They may walk the whole table.
  //
  // The sets that overlap `range`, in ascending order.
  std::vector<Address> mapped_sets(Range range) const;
  // Up to `count` sets without dirty blocks, from among the `among` least recently used.
  std::vector<Address> coldest_clean_sets(uint64_t count, uint64_t among);
  // Up to `count` dirty sets of the volumes in `volume_mask`, the least recently used first.
  std::vector<Address> coldest_dirty_sets(uint64_t count, uint64_t volume_mask);
  std::vector<Address> hottest_sets(uint64_t count) const;

  // Changes the state of blocks of the set in `slot`, and keeps the dirty counts in step.
  void mark(Slot slot, Range blocks, BlockState state);
  uint64_t dirty_blocks(VolumeId volume) const { return dirty_blocks_.at(volume); }
  uint64_t dirty_sets(VolumeId volume) const { return dirty_sets_.at(volume); }
  uint64_t dirty_sets() const;

  // The number of a block within its set, which indexes the bitmaps and the checksums.
  uint64_t index_of(Address block) const { return block % set_bytes_ / block_bytes_; }
  BlockBits valid(Slot slot) { return bits(slot, 0); }
  BlockBits dirty(Slot slot) { return bits(slot, 1); }
  BlockBits reserved(Slot slot) { return bits(slot, 2); }  // promised to a fill
  std::span<uint32_t> checksums(Slot slot) {
    return std::span(checksums_).subspan(slot * blocks_, blocks_);
  }

  // An entry of the set map has the address plus one, the valid and dirty bitmaps, and the
  // checksums.
  void encode(Slot slot, MutableBytes entry);
  // Returns false, and leaves the slot unmapped, if the entry makes no sense or its set has a slot.
  bool decode(Slot slot, Bytes entry);

 private:
  static constexpr Address kUnmapped = UINT64_MAX;
  static constexpr Slot kNone = UINT32_MAX;
  struct Set {
    Address address = kUnmapped;
    Slot older = kNone;
    Slot newer = kNone;
    Slot next = kNone;  // the next slot in the hash bucket, or on the free list
  };
  BlockBits bits(Slot slot, uint64_t which) {
    return BlockBits(std::span(bitmaps_).subspan((slot * 3ULL + which) * words_, words_));
  }
  std::optional<Slot> coldest() const { return warmer(lru_); }
  std::optional<Slot> warmer(Slot slot) const {
    return sets_[slot].newer != lru_ ? std::optional(sets_[slot].newer) : std::nullopt;
  }
  void count_dirty_blocks(Slot slot, uint64_t counted_before);
  size_t bucket_of(Address set_address) const;
  void unlink(Slot slot);
  void link_hottest(Slot slot);

  const uint64_t set_bytes_;
  const uint64_t block_bytes_;
  const uint64_t blocks_;  // in a set
  const uint64_t words_;   // in a bitmap
  const Slot lru_;         // the sentinel of the circular LRU list, one past the real slots
  std::vector<Set> sets_;
  std::vector<Slot> buckets_;
  std::vector<uint64_t> bitmaps_;
  std::vector<uint32_t> checksums_;
  Slot first_free_ = kNone;
  uint64_t free_count_ = 0;
  std::array<uint64_t, kMaxVolumes> dirty_blocks_{};
  std::array<uint64_t, kMaxVolumes> dirty_sets_{};
};

}  // namespace dormouse
