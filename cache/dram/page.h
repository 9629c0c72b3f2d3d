// The header of one cached page. Any thread may use it, without a lock. A page is either open, when
// readers may pin it, or closed, when one thread owns it and may change it.
//
// Pages live as long as their cache and are recycled. So a pointer from a tree is always safe to
// pin, but the page may hold another address until the pin has checked that.
#pragma once

#include <atomic>
#include <thread>

#include "cache/base/range.h"

namespace dormouse {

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

  // Turns the caller's pin into sole ownership. It spins until the other pins are gone, and each of
  // those lasts for only one copy.
  void close_pinned() {
    state_.fetch_or(kClosed, std::memory_order_relaxed);
    while (state_.load(std::memory_order_acquire) != kClosed + 1) std::this_thread::yield();
  }
  bool close_if_unpinned() {
    uint32_t unpinned = 0;
    return state_.compare_exchange_strong(unpinned, kClosed, std::memory_order_acquire);
  }
  void open() { state_.store(0, std::memory_order_release); }

  // The count stops at 3, so that the readers of a hot page need not write to it. A lost update
  // does no harm.
  void note_use() {
    const uint8_t count = uses.load(std::memory_order_relaxed);
    if (count < 3) uses.store(count + 1, std::memory_order_relaxed);
  }

  std::atomic<Address> address = 0;  // changes only while closed
  std::atomic<uint8_t> uses = 0;

 private:
  static constexpr uint32_t kClosed = 1U << 31;
  std::atomic<uint32_t> state_ = kClosed;  // kClosed, with the number of pins in the bits below
};

}  // namespace dormouse
