// Chooses what to read while a disk is spinning anyway, to spare it a later spin-up. It does no
// I/O, and one thread at a time may call it.
//
// Misses tend to come near earlier misses, so it offers ever larger aligned windows around the
// recent ones. It offers all windows of one size, the newest first, before any of the next size.
#pragma once

#include <deque>
#include <optional>

#include "cache/base/range_set.h"

namespace dormouse {

class ReadAhead {
 public:
  explicit ReadAhead(uint64_t cache_bytes) : cache_bytes_(cache_bytes) {}

  void note_miss(Range range);
  // Returns the next piece to load, which may be cached already or lie past the end of the volume.
  std::optional<Range> next(uint64_t free_bytes);
  void note_loaded(uint64_t bytes) { loaded_bytes_ += bytes; }
  // Renews the limit on how much is loaded, which applies to each period between two sleeps.
  void note_asleep();

 private:
  struct RecentMiss {
    Address address;
    uint64_t window_bytes;  // the size of the window that is being offered
  };
  const uint64_t cache_bytes_;
  std::deque<RecentMiss> misses_;  // the newest first
  RangeSet offered_;
  uint64_t loaded_bytes_ = 0;
};

}  // namespace dormouse
