// Waits for something that is due within microseconds, without going to sleep. Waking a thread
// costs about as much as a short network round trip, so a client that sends one request at a time
// spends much of its time on wake-ups. Callers poll only while such a client keeps them busy.
#pragma once

#include <thread>

#include "cache/base/runtime.h"

namespace dormouse {

constexpr Duration kPollLimit = 200us;

// Calls `ready` until it returns true, for kPollLimit at most. It runs in real time, so it is for
// code that a simulation replaces. Any other thread that wants the processor gets it,
// and a poll that has thereby lost its time counts as failed.
template <class Predicate>
bool poll_briefly(Predicate ready) {
  const auto until = std::chrono::steady_clock::now() + kPollLimit;
  while (!ready()) {
    std::this_thread::yield();
    if (std::chrono::steady_clock::now() >= until) return false;
  }
  return true;
}

}  // namespace dormouse
