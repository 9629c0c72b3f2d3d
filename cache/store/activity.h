// Tells background work how long clients have been quiet. Any thread may call it. A request only
// sets a flag, so that the request path never reads the clock.
#pragma once

#include <atomic>

#include "cache/base/runtime.h"

namespace dormouse {

class Activity {
 public:
  explicit Activity(Runtime& runtime) : runtime_(runtime), last_seen_(runtime.now()) {}

  void note_request() {
    if (!busy_.load(std::memory_order_relaxed)) busy_.store(true, std::memory_order_relaxed);
  }
  // The result may be too short, but never too long, because a request is dated by the first call
  // that sees its flag.
  Duration quiet_for() {
    const Instant now = runtime_.now();
    if (busy_) {
      last_seen_ = now;
      busy_ = false;
    }
    return now - last_seen_.load();
  }

 private:
  Runtime& runtime_;
  std::atomic<bool> busy_ = false;
  std::atomic<Instant> last_seen_;
};

}  // namespace dormouse
