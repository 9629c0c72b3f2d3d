#pragma once

#include <algorithm>
#include <atomic>

#include "cache/base/runtime.h"

namespace dormouse {

// A background thread that calls a step function again and again. The step returns how long to rest
// before the next call. Declare a Worker after everything that its step uses, so that it is stopped
// first. Any thread may call wake(); the owner calls start() and stop().
class Worker {
 public:
  explicit Worker(Runtime& runtime) : runtime_(runtime), woken_(runtime.make_condition()) {}
  ~Worker() { stop(); }

  void start(const char* name, std::function<Duration()> step);
  // Cuts the current or the next rest short. Cheap when a wake is already pending.
  void wake();
  // Waits for the step in progress to end, so the step itself must not call this.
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

// Gives delays between retries, each twice the last. Only one thread at a time may use it.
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
