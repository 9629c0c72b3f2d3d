#pragma once

#include <optional>

#include "cache/ring/record.h"
#include "cache/ssd/set_table.h"

namespace dormouse {

// A whole dirty set that was written straight into a free slot. The log holds this instead of the
// data, until a checkpoint has put it in the set map.
struct BulkSet {
  // The record that stands for it. Its payload is appended to `payloads`.
  Record encode(uint64_t sequence, std::vector<std::byte>& payloads) const;
  // Nothing if the payload is damaged. Whether it suits the geometry is for the caller to check.
  static std::optional<BulkSet> decode(const Record& record, Bytes payload);
  static uint64_t payload_bytes(const Geometry& geometry) {
    return sizeof(Slot) + geometry.blocks_per_set() * sizeof(uint32_t);
  }

  Range set;
  Slot slot = 0;
  std::vector<uint32_t> checksums;  // one for each block
};

}  // namespace dormouse
