// Decides when a loop polls instead of sleeping: only while it serves a single client that sends
// one request at a time. With more to do, the loop is seldom asleep, and polling would take the
// processor from other work. Only the loop's thread uses this.
#pragma once

#include <algorithm>
#include <cstddef>

namespace dormouse {

class PollPolicy {
 public:
  // Requests have arrived on `connection`, which now has `open_requests`.
  void note_burst(const void* connection, size_t open_requests) {
    const bool alone = connection == last_connection_ && open_requests == 1;
    lone_requests_ = alone ? lone_requests_ + 1 : 0;
    last_connection_ = connection;
  }
  bool should_poll() const { return lone_requests_ >= needed_; }

  // A poll fails if the client is slow or quiet, or if another thread wants the processor. The last
  // costs the client a whole time slice, so polling that keeps failing becomes rare.
  void note_poll(bool succeeded) {
    if (succeeded) {
      needed_ = std::max(needed_ - 1, kLeastNeeded);
    } else {
      needed_ = std::min(needed_ * 2, kMostNeeded);
      lone_requests_ = 0;
    }
  }

 private:
  static constexpr size_t kLeastNeeded = 16;
  static constexpr size_t kMostNeeded = 4096;

  const void* last_connection_ = nullptr;
  size_t lone_requests_ = 0;
  size_t needed_ = kLeastNeeded;  // lone requests in a row, before polling begins
};

}  // namespace dormouse
