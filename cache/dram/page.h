#pragma once

#include <atomic>
#include <thread>

#include "cache/base/range.h"

namespace dormouse {

// One cached page. Pages live as long as their cache and are recycled, so a pointer found in a
// tree is always safe to pin, and proves nothing until the pin has checked the address.
class Page {
 public:
  // Takes a reference if the page is readable and holds `wanted`.
  bool pin(Address wanted) {
    uint32_t state = state_.load(std::memory_order_relaxed);
    do {
      if ((state & kClosed) != 0) return false;
    } while (!state_.compare_exchange_weak(state, state + 1, std::memory_order_acquire));
    if (address.load(std::memory_order_relaxed) == wanted) return true;
    unpin();
    return false;
  }
  void unpin() { state_.fetch_sub(1, std::memory_order_release); }

  // Turns the caller's pin into sole ownership. Other pins last for one copy at most.
  void close_pinned() {
    state_.fetch_or(kClosed, std::memory_order_relaxed);
    while (state_.load(std::memory_order_acquire) != kClosed + 1) std::this_thread::yield();
  }
  bool close_if_unpinned() {
    uint32_t unpinned = 0;
    return state_.compare_exchange_strong(unpinned, kClosed, std::memory_order_acquire);
  }
  void open() { state_.store(0, std::memory_order_release); }

  // Saturates, so that a hot page costs its readers no further write. Lost updates do no harm.
  void note_use() {
    const uint8_t count = uses.load(std::memory_order_relaxed);
    if (count < 3) uses.store(count + 1, std::memory_order_relaxed);
  }

  std::atomic<Address> address = 0;  // changes only while closed
  std::atomic<uint8_t> uses = 0;

 private:
  static constexpr uint32_t kClosed = 1U << 31;
  std::atomic<uint32_t> state_ = kClosed;  // the flag, and the reference count below it
};

}  // namespace dormouse
