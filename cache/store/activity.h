#pragma once

#include <atomic>

#include "cache/base/runtime.h"

namespace dormouse {

// Whether clients have been quiet. A request only tests a flag; the clock is read by those who ask.
class Activity {
 public:
  explicit Activity(Runtime& runtime) : runtime_(runtime), last_seen_(runtime.now()) {}

  void note_request() {
    if (!busy_.load(std::memory_order_relaxed)) busy_.store(true, std::memory_order_relaxed);
  }
  // Never more than the truth.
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
