// Remembers when each request to a device began, so that a hang can be noticed. Any thread may call
// it. It takes no lock and allocates nothing, because every SSD hit passes through it.
#pragma once

#include <algorithm>
#include <array>
#include <atomic>

#include "cache/base/runtime.h"

namespace dormouse {

class RequestsInFlight {
 public:
  using Ticket = size_t;

  RequestsInFlight() {
    for (std::atomic<Instant>& entry : began_) entry = kNever;
  }

  // A request that finds every entry taken goes unrecorded. All the recorded ones are older.
  Ticket add(Instant now) {
    for (size_t attempt = 0; attempt < kEntries; ++attempt) {
      const Ticket ticket = next_.fetch_add(1, std::memory_order_relaxed) % kEntries;
      if (Instant unused = kNever; began_[ticket].compare_exchange_strong(unused, now))
        return ticket;
    }
    return kEntries;
  }
  void remove(Ticket ticket) {
    if (ticket < kEntries) began_[ticket].store(kNever, std::memory_order_relaxed);
  }

  // When the oldest request began, or kNever if none is in flight.
  Instant oldest() const {
    Instant found = kNever;
    for (const std::atomic<Instant>& entry : began_)
      found = std::min(found, entry.load(std::memory_order_relaxed));
    return found;
  }

 private:
  static constexpr size_t kEntries = 512;

  std::array<std::atomic<Instant>, kEntries> began_;
  std::atomic<size_t> next_ = 0;
};

}  // namespace dormouse
