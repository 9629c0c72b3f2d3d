#include "cache/ssd/set_table.h"

namespace dormouse {

SetTable::SetTable(const Geometry& geometry)
    : set_bytes_(geometry.set_bytes),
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
  CHECK(!mapped(slot));
  sets_[slot] = {.address = set_address,
                 .next = std::exchange(buckets_[bucket_of(set_address)], slot)};
  link_hottest(slot);
}

void SetTable::unmap(Slot slot) {
  Slot* link = &buckets_[bucket_of(address(slot))];
  while (*link != slot) link = &sets_[*link].next;
  *link = sets_[slot].next;
  unlink(slot);
  sets_[slot] = {};
  std::fill_n(valid(slot).words().data(), 3 * words_, 0);
}

void SetTable::add_free(Slot slot) {
  sets_[slot].next = std::exchange(first_free_, slot);
  ++free_count_;
}

std::optional<Slot> SetTable::take_free() {
  if (free_count_ == 0) return std::nullopt;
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
  const uint64_t real_blocks = blocks_ < 64 ? (1ULL << blocks_) - 1 : UINT64_MAX;
  for (uint64_t word = 0; word < words_; ++word) {
    dirty(slot).words()[word] &= valid(slot).words()[word] &= real_blocks;
  }
  return true;
}

}  // namespace dormouse
