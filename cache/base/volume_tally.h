#pragma once

#include <array>
#include <atomic>

#include "cache/base/range.h"

namespace dormouse {

// An amount for each volume, and their sum. Its owner changes it under a lock of its own; anybody
// may read it without one.
class VolumeTally {
 public:
  void add(VolumeId volume, uint64_t amount) {
    for (std::atomic<uint64_t>* cell : {&amounts_.at(volume), &total_})
      cell->store(cell->load(std::memory_order_relaxed) + amount, std::memory_order_release);
  }
  void subtract(VolumeId volume, uint64_t amount) { add(volume, 0 - amount); }

  uint64_t of(VolumeId volume) const { return amounts_.at(volume); }
  uint64_t total() const { return total_; }

 private:
  std::array<std::atomic<uint64_t>, kMaxVolumes> amounts_{};
  std::atomic<uint64_t> total_ = 0;
};

}  // namespace dormouse
