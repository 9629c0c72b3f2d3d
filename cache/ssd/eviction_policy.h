#pragma once

#include <algorithm>
#include <cstdint>

namespace dormouse {

enum class EvictionState { normal, waiting, writing_back };

// Deferred eviction. While free sets are above a floor nothing happens. Below it, with only dirty
// victims left, write-back waits until clients are quiet, and stops when they return. Under
// unbroken load that would be never, so past a high mark it runs regardless, down to a low mark.
// Decides only; not thread-safe.
class EvictionPolicy {
 public:
  explicit EvictionPolicy(uint64_t set_count) : set_count_(set_count) {}

  uint64_t floor() const { return std::clamp<uint64_t>(set_count_ / 16, 2, 4096); }
  // How far from the cold end a clean victim is looked for.
  uint64_t victim_reach() const { return std::max(set_count_ / 2, 2 * floor()); }

  // `free_sets` is counted after clean victims have been evicted.
  EvictionState decide(uint64_t free_sets, uint64_t dirty_sets, bool clients_quiet) {
    if (dirty_sets > set_count_ - 2 * floor() || free_sets == 0)
      pressed_ = true;
    else if (dirty_sets <= set_count_ - 3 * floor())
      pressed_ = false;
    if (dirty_sets == 0) return EvictionState::normal;
    if (pressed_) return EvictionState::writing_back;
    if (free_sets >= floor()) return EvictionState::normal;
    return clients_quiet ? EvictionState::writing_back : EvictionState::waiting;
  }

 private:
  uint64_t set_count_;
  bool pressed_ = false;
};

}  // namespace dormouse
