// Decides when a loop polls instead of sleeping: only while it serves a single client that sends
// one request at a time. With more to do, the loop is seldom asleep, and polling would take the
// processor from other work. Only the loop's thread uses this.
#pragma once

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
  // A poll has found nothing, so the client is too slow for it, or has gone quiet.
  void note_wasted_poll() { lone_requests_ = 0; }
  bool should_poll() const { return lone_requests_ >= kLoneRequestsBeforePolling; }

 private:
  static constexpr size_t kLoneRequestsBeforePolling = 16;

  const void* last_connection_ = nullptr;
  size_t lone_requests_ = 0;
};

}  // namespace dormouse
