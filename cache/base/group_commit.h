#pragma once

#include <atomic>
#include <functional>

#include "cache/base/runtime.h"

namespace dormouse {

// Lets many threads share the work of raising one watermark. Whoever finds no round in progress
// runs the next one itself, so a lone caller pays for no thread switch, and everything that
// gathered during a round goes in the following one. The first failure is final.
// Any thread may call it.
class GroupCommit {
 public:
  // Runs on one thread at a time and returns the watermark it reached.
  using Round = std::function<Result<uint64_t>()>;

  GroupCommit(Runtime& runtime, uint64_t reached, Round round)
      : runtime_(runtime), round_(std::move(round)), reached_(reached) {}

  // Returns once the watermark is at least `target`.
  Status reach(uint64_t target);
  // Runs `round` in place of the usual one, unless a round is running or one has failed.
  void try_round(const Round& round);
  uint64_t reached() const { return reached_; }
  // Fails every later round, and returns once none is running.
  void close(const Status& reason);

 private:
  struct Waiter;
  using Waiters = std::vector<std::shared_ptr<Waiter>>;

  void run_round(const Round& round);
  std::shared_ptr<Waiter> enqueue(uint64_t target) REQUIRES(mutex_);
  Waiters take_due() REQUIRES(mutex_);

  Runtime& runtime_;
  Round round_;
  Mutex mutex_;
  std::atomic<uint64_t> reached_;  // changes under the mutex
  bool running_ GUARDED_BY(mutex_) = false;
  Status failure_ GUARDED_BY(mutex_);
  Waiters waiters_ GUARDED_BY(mutex_);
};

}  // namespace dormouse
