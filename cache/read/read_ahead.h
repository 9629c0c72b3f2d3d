#pragma once

#include <deque>
#include <optional>

#include "cache/base/range_set.h"

namespace dormouse {

// Chooses what to read while a disk is up anyway, to spare it a later wake. Misses come near
// earlier misses, so it offers ever larger aligned windows around the recent ones: all of them at
// one size, the newest first, before any at the next. Decides only; not thread-safe.
class ReadAhead {
 public:
  explicit ReadAhead(uint64_t cache_bytes) : cache_bytes_(cache_bytes) {}

  void note_miss(Range range);
  // The next piece to load, which may be cached already or lie past the volume's end.
  std::optional<Range> next(uint64_t free_bytes);
  void note_loaded(uint64_t bytes) { loaded_bytes_ += bytes; }
  // Each spell awake has its own allowance.
  void note_asleep();

 private:
  struct Seed {
    Address address;
    uint64_t window_bytes;  // the size being worked on
  };
  const uint64_t cache_bytes_;
  std::deque<Seed> seeds_;  // the newest first
  RangeSet offered_;
  uint64_t loaded_bytes_ = 0;
};

}  // namespace dormouse
