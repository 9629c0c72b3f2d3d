#pragma once

#include <sched.h>

#include <array>
#include <atomic>
#include <cstdint>

namespace dormouse {

// A statistic that many cores can raise without sharing a cache line.
class Counter {
 public:
  void add(uint64_t amount = 1) {
    const auto core = static_cast<unsigned>(sched_getcpu());
    cells_[core % cells_.size()].value.fetch_add(amount, std::memory_order_relaxed);
  }
  uint64_t total() const {
    uint64_t sum = 0;
    for (const Cell& cell : cells_) sum += cell.value.load(std::memory_order_relaxed);
    return sum;
  }

 private:
  struct alignas(64) Cell {
    std::atomic<uint64_t> value = 0;
  };
  std::array<Cell, 32> cells_;
};

}  // namespace dormouse
