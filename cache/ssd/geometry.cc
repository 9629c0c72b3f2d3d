#include "cache/ssd/geometry.h"

#include <algorithm>

namespace dormouse {
namespace {
constexpr uint64_t kMinLogBytes = MiB;
constexpr uint64_t kMaxLogBytes = 64 * GiB;
// Recovery reads the whole log, so by default it stays small enough to read in about a second.
constexpr uint64_t kMaxDefaultLogBytes = GiB;
constexpr uint64_t kMinSets = 8;
constexpr uint64_t kMaxSets = 1ULL << 31;
}  // namespace

Status Geometry::validate() const {
  if (!std::has_single_bit(block_bytes) || block_bytes < 512 || block_bytes > 64 * KiB) {
    return fail(Fault::invalid, "cache.block_size must be a power of two from 512 B to 64 KiB");
  }
  if (!std::has_single_bit(set_bytes) || set_bytes < std::max(block_bytes, kPageBytes) ||
      set_bytes > 16 * MiB) {
    return fail(
        Fault::invalid,
        "cache.set_size must be a power of two from 4 KiB to 16 MiB, and at least one block");
  }
  if (log_bytes < kMinLogBytes || log_bytes > kMaxLogBytes || log_bytes % kPageBytes != 0) {
    return fail(Fault::invalid, "cache.log_size must be a multiple of 4 KiB from {} to {}",
                format_size(kMinLogBytes), format_size(kMaxLogBytes));
  }
  if (set_count < kMinSets || set_count > kMaxSets) {
    return fail(Fault::invalid, "a cache has {} to {} sets; adjust cache.size or cache.set_size",
                kMinSets, kMaxSets);
  }
  return {};
}

Result<Geometry> Geometry::plan(uint64_t cache_bytes, uint64_t block_bytes, uint64_t set_bytes,
                                uint64_t log_bytes) {
  if (log_bytes == 0) {
    log_bytes =
        std::clamp(round_down(cache_bytes / 8, kPageBytes), kMinLogBytes, kMaxDefaultLogBytes);
  }
  Geometry geometry{block_bytes, set_bytes, log_bytes, kMinSets};
  TRY(geometry.validate());
  if (geometry.total_bytes() > cache_bytes) {
    return fail(Fault::invalid, "cache.size is {}, but this log and set size need at least {}",
                format_size(cache_bytes), format_size(round_up(geometry.total_bytes(), MiB)));
  }
  for (uint64_t step = kMaxSets; step > 0; step /= 2) {
    geometry.set_count += step;
    if (geometry.total_bytes() > cache_bytes) geometry.set_count -= step;
  }
  TRY(geometry.validate());
  return geometry;
}

}  // namespace dormouse
