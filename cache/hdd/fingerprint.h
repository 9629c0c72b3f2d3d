// Checksums of a few places on a disk, where partition tables and superblocks lie and evenly
// between. They tell disks apart that have no serial number, and notice most use behind the cache.
#pragma once

#include "cache/base/range.h"

namespace dormouse {

// The offsets sampled on a disk of this size. Part of the disk format.
inline Ranges fingerprint_ranges(uint64_t size_bytes) {
  const Range disk{0, size_bytes};
  Ranges places;
  for (const uint64_t offset : {0 * KiB, 4 * KiB, 32 * KiB, 64 * KiB, MiB}) {
    places.push_back(disk.clip(Range::sized(offset, kPageBytes)));
  }
  constexpr uint64_t kSpread = 11;
  for (uint64_t i = 1; i <= kSpread; ++i) {
    const uint64_t offset = round_down((size_bytes - 1) * i / kSpread, kPageBytes);
    places.push_back(disk.clip(Range::sized(offset, kPageBytes)));
  }
  return places;
}

}  // namespace dormouse
