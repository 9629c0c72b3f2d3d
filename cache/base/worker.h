#pragma once

#include <algorithm>
#include <atomic>

#include "cache/base/runtime.h"

namespace dormouse {

// A background thread that calls a step function, which returns how long to rest before the next
// call. Declare it after everything the step uses, so that it is stopped first.
class Worker {
 public:
  explicit Worker(Runtime& runtime) : runtime_(runtime), woken_(runtime.make_condition()) {}
  ~Worker() { stop(); }

  void start(const char* name, std::function<Duration()> step);
  // Cuts the current or the next rest short. Cheap when a wake is already pending.
  void wake();
  // Waits for the step in progress. Not to be called from the step.
  void stop();

 private:
  bool rest(Duration duration);

  Runtime& runtime_;
  Mutex mutex_;
  std::unique_ptr<Condition> woken_;
  std::atomic<bool> wake_pending_ = false;
  bool stopping_ GUARDED_BY(mutex_) = false;
  std::unique_ptr<Thread> thread_;
};

// Doubling delays between retries. One thread at a time.
class Backoff {
 public:
  Backoff(Duration shortest, Duration longest) : shortest_(shortest), longest_(longest) {}
  Duration next() { return last_ = std::clamp(last_ * 2, shortest_, longest_); }
  void reset() { last_ = {}; }

 private:
  Duration shortest_;
  Duration longest_;
  Duration last_{};
};

}  // namespace dormouse
