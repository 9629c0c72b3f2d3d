// A bulk set is a whole dirty set that was written straight into a free slot. Instead of the data,
// the log holds a record with the slot and the checksums, until a checkpoint has put the set in the
// set map. This is a plain value.
#pragma once

#include <optional>

#include "cache/ring/record.h"
#include "cache/ssd/set_table.h"

namespace dormouse {

struct BulkSet {
  // Returns the log record for this set, and appends its payload to `payloads`.
  Record encode(uint64_t sequence, std::vector<std::byte>& payloads) const;
  // Returns nothing if the payload is damaged. The caller checks that the set suits the geometry.
  static std::optional<BulkSet> decode(const Record& record, Bytes payload);
  static uint64_t payload_bytes(const Geometry& geometry) {
    return sizeof(Slot) + geometry.blocks_per_set() * sizeof(uint32_t);
  }

  Range set;
  Slot slot = 0;
  std::vector<uint32_t> checksums;  // one for each block
};

}  // namespace dormouse
