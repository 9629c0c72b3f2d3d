// Decides when dirty sets are written back to make room. It does no I/O, and one thread at a time
// may call it.
//
// While the number of free sets is above a floor, nothing happens. Below the floor, once only dirty
// sets are left to evict, write-back waits until clients are quiet, and stops when they return.
// Under constant load clients are never quiet, so above a high mark of dirty sets write-back runs
// regardless, until it reaches a low mark.
#pragma once

#include <algorithm>
#include <cstdint>

namespace dormouse {

enum class EvictionState { normal, waiting, writing_back };

class EvictionPolicy {
 public:
  explicit EvictionPolicy(uint64_t set_count) : set_count_(set_count) {}

  // The number of sets that should be free.
  uint64_t floor() const { return std::clamp<uint64_t>(set_count_ / 16, 2, 4096); }
  // How many sets from the cold end of the LRU list are searched for a clean victim.
  uint64_t victim_reach() const { return std::max(set_count_ / 2, 2 * floor()); }

  // `free_sets` is counted after clean victims have been evicted.
  EvictionState decide(uint64_t free_sets, uint64_t dirty_sets, bool clients_quiet) {
    if (dirty_sets > set_count_ - 2 * floor() || free_sets == 0)
      forced_ = true;
    else if (dirty_sets <= set_count_ - 3 * floor())
      forced_ = false;
    if (dirty_sets == 0) return EvictionState::normal;
    if (forced_) return EvictionState::writing_back;
    if (free_sets >= floor()) return EvictionState::normal;
    return clients_quiet ? EvictionState::writing_back : EvictionState::waiting;
  }

 private:
  uint64_t set_count_;
  bool forced_ = false;  // the high mark has been passed, and the low mark not yet reached
};

}  // namespace dormouse
