// The stored form of the set table: checksummed pages of entries, in two copies (see CopyRepair). A
// SetMap has no state of its own. Recovery reads the map, and one checkpoint at a time writes it.
// No method flushes, so nothing is durable on return.
#pragma once

#include <set>

#include "cache/ssd/set_table.h"
#include "cache/ssd/superblock.h"

namespace dormouse {

// The changed pages of the map, encoded and ready to be written to both copies.
struct MapUpdate {
  struct Run {
    uint64_t first_page;
    Buffer bytes;
  };
  std::vector<Run> runs;
};

// The set table as recovery found it.
struct LoadedMap {
  SetTable table;
  // The slots whose stored entries were rejected, and must be written again. A set appears twice if
  // a checkpoint was cut short after the set had moved to another slot. Either entry, together with
  // the log, gives the right contents.
  std::vector<Slot> rejected;
};

class SetMap {
 public:
  SetMap(Device& device, const Geometry& geometry, uint64_t cache_id)
      : device_(device), geometry_(geometry), cache_id_(cache_id) {}

  // Fills an empty `map`. Each page comes from copy 0, or from copy 1 if copy 0 is damaged, and
  // gets a repair if the two differ. Fails with Fault::corrupt if both copies of a page are
  // damaged.
  Status load(LoadedMap& map, std::vector<CopyRepair>& repairs) const;
  // Writes both copies of an empty map.
  Status write_empty() const;

  uint64_t page_of(Slot slot) const { return slot / geometry_.sets_per_map_page(); }
  MapUpdate encode(SetTable& table, const std::set<uint64_t>& pages) const;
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
