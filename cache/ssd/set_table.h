#pragma once

#include <optional>
#include <vector>

#include "cache/base/range.h"
#include "cache/ssd/geometry.h"

namespace dormouse {

using Slot = uint32_t;  // a set's place on the cache device

// One bit a block of one set.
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

// Which HDD set each slot holds, in flat arrays: a hash for O(1) lookup, three bitmaps and the
// block checksums per set, and a place on the LRU or the free list. An unmapped slot that is on
// neither list is waiting for its eviction to become durable. Not thread-safe.
class SetTable {
 public:
  explicit SetTable(const Geometry& geometry);
  static uint64_t memory_bytes(const Geometry& geometry);

  std::optional<Slot> find(Address set_address) const;
  bool mapped(Slot slot) const { return sets_[slot].address != kUnmapped; }
  Address address(Slot slot) const { return sets_[slot].address; }
  // Gives an unmapped, unlisted slot an address, empty bitmaps and the hot end of the LRU.
  void map(Slot slot, Address set_address);
  void unmap(Slot slot);

  void add_free(Slot slot);
  std::optional<Slot> take_free();
  uint64_t free_count() const { return free_count_; }

  void touch(Slot slot);
  // The LRU list, from its cold end.
  std::optional<Slot> coldest() const { return warmer(lru_); }
  std::optional<Slot> warmer(Slot slot) const {
    return sets_[slot].newer != lru_ ? std::optional(sets_[slot].newer) : std::nullopt;
  }

  BlockBits valid(Slot slot) { return bits(slot, 0); }
  BlockBits dirty(Slot slot) { return bits(slot, 1); }
  BlockBits reserved(Slot slot) { return bits(slot, 2); }  // promised to a fill
  std::span<uint32_t> checksums(Slot slot) {
    return std::span(checksums_).subspan(slot * blocks_, blocks_);
  }

  // The form in the set map: the address plus one, the valid and dirty bitmaps, the checksums.
  void encode(Slot slot, MutableBytes entry);
  // False if the entry makes no sense or its set is mapped already; the slot then stays unmapped.
  bool decode(Slot slot, Bytes entry);

 private:
  static constexpr Address kUnmapped = UINT64_MAX;
  static constexpr Slot kNone = UINT32_MAX;
  struct Set {
    Address address = kUnmapped;
    Slot older = kNone;
    Slot newer = kNone;
    Slot next = kNone;  // in its hash bucket, or on the free list
  };
  BlockBits bits(Slot slot, uint64_t which) {
    return BlockBits(std::span(bitmaps_).subspan((slot * 3ULL + which) * words_, words_));
  }
  size_t bucket_of(Address set_address) const;
  void unlink(Slot slot);
  void link_hottest(Slot slot);

  const uint64_t set_bytes_;
  const uint64_t blocks_;
  const uint64_t words_;
  const Slot lru_;  // the ring's sentinel, one past the real sets
  std::vector<Set> sets_;
  std::vector<Slot> buckets_;
  std::vector<uint64_t> bitmaps_;
  std::vector<uint32_t> checksums_;
  Slot first_free_ = kNone;
  uint64_t free_count_ = 0;
};

}  // namespace dormouse
