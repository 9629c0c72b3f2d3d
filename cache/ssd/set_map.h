// The set table as it is stored: checksummed pages of entries, in two copies (see CopyRepair).
#pragma once

#include <set>

#include "cache/ssd/set_table.h"
#include "cache/ssd/superblock.h"

namespace dormouse {

// Some pages, encoded and ready to be written to both copies.
struct MapUpdate {
  struct Run {
    uint64_t first_page;
    Buffer bytes;
  };
  std::vector<Run> runs;
};

class SetMap {
 public:
  SetMap(Device& device, const Geometry& geometry, uint64_t cache_id)
      : device_(device), geometry_(geometry), cache_id_(cache_id) {}

  // Fills an empty table, and returns the slots whose stored entries must be written again. Those
  // are left when a checkpoint is cut short between moving a set out of one slot and into another;
  // either entry, with the log, gives the right contents.
  Result<std::vector<Slot>> load(SetTable& table, std::vector<CopyRepair>& repairs) const;
  // Writes both copies of an empty map, without a flush.
  Status write_empty() const;

  uint64_t page_of(Slot slot) const { return slot / geometry_.sets_per_map_page(); }
  MapUpdate encode(SetTable& table, const std::set<uint64_t>& pages) const;
  // Without a flush.
  Status write(const MapUpdate& update, int copy) const;

 private:
  uint64_t page_checksum(uint64_t page, Bytes bytes) const;
  bool sound(uint64_t page, Bytes bytes) const;
  void seal(uint64_t page, MutableBytes bytes) const;
  uint64_t offset(int copy, uint64_t page) const {
    return geometry_.map_offset(copy) + page * geometry_.map_page_bytes();
  }
  uint64_t pages_per_transfer() const {
    return std::max<uint64_t>(MiB / geometry_.map_page_bytes(), 1);
  }
  // Calls `visit(Slot, entry bytes)` for the page's entries.
  template <class Span, class Visitor>
  void for_entries(uint64_t page, Span bytes, Visitor visit) const;

  Device& device_;
  const Geometry geometry_;
  const uint64_t cache_id_;
};

}  // namespace dormouse
