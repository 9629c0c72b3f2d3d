// A disk's fingerprint is the checksums of a few pages: those where partition tables and file
// system superblocks lie, and others spread evenly. It tells apart disks that have no serial
// number, and it reveals most use of a disk behind the cache.
#pragma once

#include "cache/base/range.h"

namespace dormouse {

// The offsets that are sampled on a disk of this size. They are part of the disk format.
inline Ranges fingerprint_ranges(uint64_t size_bytes) {
  const Range disk{0, size_bytes};
  Ranges sampled;
  for (const uint64_t offset : {0 * KiB, 4 * KiB, 32 * KiB, 64 * KiB, MiB}) {
    sampled.push_back(disk.clip(Range::sized(offset, kPageBytes)));
  }
  constexpr uint64_t kSpread = 11;
  for (uint64_t i = 1; i <= kSpread; ++i) {
    const uint64_t offset = round_down((size_bytes - 1) * i / kSpread, kPageBytes);
    sampled.push_back(disk.clip(Range::sized(offset, kPageBytes)));
  }
  return sampled;
}

}  // namespace dormouse
