#include "cache/ssd/set_table.h"

#include <numeric>

namespace dormouse {

SetTable::SetTable(const Geometry& geometry)
    : set_bytes_(geometry.set_bytes),
      block_bytes_(geometry.block_bytes),
      blocks_(geometry.blocks_per_set()),
      words_(geometry.bitmap_words()),
      lru_(static_cast<Slot>(geometry.set_count)),
      sets_(geometry.set_count + 1),
      buckets_(geometry.set_count / 2, kNone),
      bitmaps_(geometry.set_count * 3 * words_),
      checksums_(geometry.set_count * blocks_) {
  sets_[lru_].older = sets_[lru_].newer = lru_;
}

uint64_t SetTable::memory_bytes(const Geometry& geometry) {
  return geometry.set_count *
         (sizeof(Set) + sizeof(Slot) / 2 + 3 * sizeof(uint64_t) * geometry.bitmap_words() +
          sizeof(uint32_t) * geometry.blocks_per_set());
}

size_t SetTable::bucket_of(Address set_address) const {
  return (set_address / set_bytes_ * 0x9e3779b97f4a7c15ULL >> 32) % buckets_.size();
}

std::optional<Slot> SetTable::find(Address set_address) const {
  for (Slot slot = buckets_[bucket_of(set_address)]; slot != kNone; slot = sets_[slot].next) {
    if (sets_[slot].address == set_address) return slot;
  }
  return std::nullopt;
}

void SetTable::map(Slot slot, Address set_address) {
  CHECK(!mapped(slot) && !find(set_address));  // invariant 1
  sets_[slot] = {.address = set_address,
                 .next = std::exchange(buckets_[bucket_of(set_address)], slot)};
  link_hottest(slot);
}

void SetTable::unmap(Slot slot) {
  CHECK(mapped(slot));        // invariant 1
  CHECK(!dirty(slot).any());  // invariant 3
  Slot* link = &buckets_[bucket_of(address(slot))];
  while (*link != slot) link = &sets_[*link].next;
  *link = sets_[slot].next;
  unlink(slot);
  sets_[slot] = {};
  std::fill_n(valid(slot).words().data(), 3 * words_, 0);
}

void SetTable::add_free(Slot slot) {
  CHECK(!mapped(slot) && free_count_ < lru_);  // invariant 1
  sets_[slot].next = std::exchange(first_free_, slot);
  ++free_count_;
}

std::optional<Slot> SetTable::take_free() {
  if (free_count_ == 0) return std::nullopt;
  CHECK(!mapped(first_free_));  // invariant 1
  --free_count_;
  return std::exchange(first_free_, sets_[first_free_].next);
}

void SetTable::unlink(Slot slot) {
  const Set& set = sets_[slot];
  sets_[set.older].newer = set.newer;
  sets_[set.newer].older = set.older;
}

void SetTable::link_hottest(Slot slot) {
  const Slot hottest = std::exchange(sets_[lru_].older, slot);
  sets_[hottest].newer = slot;
  sets_[slot].older = hottest;
  sets_[slot].newer = lru_;
}

void SetTable::touch(Slot slot) {
  unlink(slot);
  link_hottest(slot);
}

std::vector<Address> SetTable::mapped_sets(Range range) const {
  const Range sets = range.widen(set_bytes_);
  const Slot slot_count = lru_;
  std::vector<Address> found;
  // Either the sets of the range are looked up or the slots are searched, whichever are fewer.
  if (sets.size() / set_bytes_ <= slot_count) {
    for (const Range set : Pieces(sets, set_bytes_)) {
      if (find(set.begin)) found.push_back(set.begin);
    }
    return found;
  }
  for (Slot slot = 0; slot < slot_count; ++slot) {
    if (mapped(slot) && sets.contains(Range::sized(address(slot), set_bytes_)))
      found.push_back(address(slot));
  }
  std::sort(found.begin(), found.end());
  return found;
}

std::vector<Address> SetTable::coldest_clean_sets(uint64_t count, uint64_t among) {
  std::vector<Address> found;
  for (auto slot = coldest(); slot && found.size() < count && among-- > 0; slot = warmer(*slot)) {
    if (!dirty(*slot).any()) found.push_back(address(*slot));
  }
  return found;
}

std::vector<Address> SetTable::coldest_dirty_sets(uint64_t count, uint64_t volume_mask) {
  // The walk holds up every request, so it ends at the last set that it can find.
  uint64_t candidates = 0;
  for (VolumeId id = 0; id < kMaxVolumes; ++id) {
    if ((volume_mask >> id & 1U) != 0) candidates += dirty_sets_.at(id);
  }
  count = std::min(count, candidates);
  std::vector<Address> found;
  for (auto slot = coldest(); slot && found.size() < count; slot = warmer(*slot)) {
    if ((volume_mask >> volume_of(address(*slot)) & 1U) != 0 && dirty(*slot).any())
      found.push_back(address(*slot));
  }
  return found;
}

std::vector<Address> SetTable::hottest_sets(uint64_t count) const {
  std::vector<Address> found;
  for (auto slot = coldest(); slot; slot = warmer(*slot)) found.push_back(address(*slot));
  std::reverse(found.begin(), found.end());
  found.resize(std::min<uint64_t>(found.size(), count));
  return found;
}

void SetTable::mark(Slot slot, Range blocks, BlockState state) {
  CHECK(mapped(slot) && Range::sized(address(slot), set_bytes_).contains(blocks));  // invariant 2
  const uint64_t dirty_before = dirty(slot).count();
  for (const Range block : Pieces(blocks, block_bytes_)) {
    valid(slot).set(index_of(block.begin), state != BlockState::absent);
    dirty(slot).set(index_of(block.begin), state == BlockState::dirty);
  }
  count_dirty_blocks(slot, dirty_before);
}

void SetTable::count_dirty_blocks(Slot slot, uint64_t counted_before) {
  uint64_t& blocks = dirty_blocks_.at(volume_of(address(slot)));
  uint64_t& sets = dirty_sets_.at(volume_of(address(slot)));
  if (counted_before > 0) {
    CHECK(blocks >= counted_before && sets > 0);  // invariant 2
    blocks -= counted_before;
    --sets;
  }
  if (const uint64_t count = dirty(slot).count(); count > 0) {
    blocks += count;
    ++sets;
  }
}

uint64_t SetTable::dirty_sets() const {
  return std::reduce(dirty_sets_.begin(), dirty_sets_.end());
}

void SetTable::encode(Slot slot, MutableBytes entry) {
  if (!mapped(slot)) return fill_zero(entry);
  const Bytes bitmaps = std::as_bytes(std::span(valid(slot).words().data(), 2 * words_));
  copy_bytes(entry, bytes_of(address(slot) + 1));
  copy_bytes(entry.subspan(sizeof(Address)), bitmaps);
  copy_bytes(entry.subspan(sizeof(Address) + bitmaps.size()), std::as_bytes(checksums(slot)));
}

bool SetTable::decode(Slot slot, Bytes entry) {
  const Address set_address = load<Address>(entry) - 1;
  if (set_address == kUnmapped) return true;
  if (set_address % set_bytes_ != 0 || volume_of(set_address) >= kMaxVolumes ||
      offset_of(set_address) >= kMaxVolumeBytes || find(set_address)) {
    return false;
  }
  map(slot, set_address);
  const MutableBytes bitmaps =
      std::as_writable_bytes(std::span(valid(slot).words().data(), 2 * words_));
  copy_bytes(bitmaps, entry.subspan(sizeof(Address), bitmaps.size()));
  copy_bytes(std::as_writable_bytes(checksums(slot)),
             entry.subspan(sizeof(Address) + bitmaps.size()));
  // The entry is not trusted: only blocks that exist can be valid, and only valid blocks dirty.
  const uint64_t real_blocks = blocks_ < 64 ? (1ULL << blocks_) - 1 : UINT64_MAX;
  for (uint64_t word = 0; word < words_; ++word) {
    dirty(slot).words()[word] &= valid(slot).words()[word] &= real_blocks;
  }
  count_dirty_blocks(slot, 0);
  return true;
}

}  // namespace dormouse
