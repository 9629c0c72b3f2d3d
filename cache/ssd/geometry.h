// Where things lie on the cache device: two superblocks, two set maps, the log and the sets. The
// format fixes the geometry, and docs/disk-format.md has the layout. This is a plain value.
#pragma once

#include "cache/base/bytes.h"
#include "cache/base/result.h"

namespace dormouse {

struct Geometry {
  static constexpr uint64_t kSuperblockBytes = MiB;
  static constexpr uint64_t kMapPageHeaderBytes = 8;
  static constexpr uint64_t kDefaultSetBytes = 256 * KiB;

  // Fits as many sets as it can into `cache_bytes`. If `log_bytes` is 0, it chooses a size for the
  // log.
  static Result<Geometry> plan(uint64_t cache_bytes, uint64_t block_bytes, uint64_t set_bytes,
                               uint64_t log_bytes);
  Status validate() const;

  uint64_t blocks_per_set() const { return set_bytes / block_bytes; }
  uint64_t bitmap_words() const { return (blocks_per_set() + 63) / 64; }
  // An entry has the address, the valid and the dirty bitmap, and a checksum for each block.
  uint64_t map_entry_bytes() const {
    return 8 + 2 * sizeof(uint64_t) * bitmap_words() + 4 * blocks_per_set();
  }
  uint64_t map_page_bytes() const {
    return round_up(kMapPageHeaderBytes + map_entry_bytes(), kPageBytes);
  }
  uint64_t sets_per_map_page() const {
    return (map_page_bytes() - kMapPageHeaderBytes) / map_entry_bytes();
  }
  uint64_t map_pages() const { return (set_count + sets_per_map_page() - 1) / sets_per_map_page(); }

  // Copy 0 is always written first. Its superblock lies second, so that a torn first format leaves
  // the start of the device as it was.
  static uint64_t superblock_offset(int copy) { return copy == 0 ? kSuperblockBytes : 0; }
  uint64_t map_offset(int copy) const {
    return 2 * kSuperblockBytes + static_cast<uint64_t>(copy) * map_pages() * map_page_bytes();
  }
  uint64_t log_offset() const { return map_offset(2); }
  uint64_t set_offset(uint64_t slot) const {
    return round_up(log_offset() + log_bytes, block_bytes) + slot * set_bytes;
  }
  uint64_t total_bytes() const { return set_offset(set_count); }

  bool operator==(const Geometry&) const = default;
  template <class Codec>
  void fields(Codec& codec) {
    codec(block_bytes, set_bytes, log_bytes, set_count);
  }

  uint64_t block_bytes = 0;
  uint64_t set_bytes = 0;
  uint64_t log_bytes = 0;
  uint64_t set_count = 0;
};

}  // namespace dormouse
