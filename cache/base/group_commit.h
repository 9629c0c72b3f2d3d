#pragma once

#include <functional>

#include "cache/base/runtime.h"

namespace dormouse {

// Lets many threads share the work of raising one watermark. Whoever finds no round in progress
// runs the next one itself, so a lone caller pays for no thread switch, and everything that
// gathered during a round goes in the following one. The first failure is final.
class GroupCommit {
 public:
  // Runs on one thread at a time and returns the watermark it reached.
  using Round = std::function<Result<uint64_t>()>;

  GroupCommit(Runtime& runtime, uint64_t reached, Round round)
      : runtime_(runtime), round_(std::move(round)), reached_(reached) {}

  // Returns once the watermark is at least `target`.
  Status reach(uint64_t target);
  uint64_t reached() const;
  // Fails every later round, and returns once none is running.
  void close(const Status& reason);

 private:
  struct Waiter {
    uint64_t target;
    std::unique_ptr<Condition> woken;
  };
  void wait_turn(uint64_t target) REQUIRES(mutex_);
  void wake_waiters() REQUIRES(mutex_);

  Runtime& runtime_;
  Round round_;
  mutable Mutex mutex_;
  uint64_t reached_ GUARDED_BY(mutex_);
  bool running_ GUARDED_BY(mutex_) = false;
  Status failure_ GUARDED_BY(mutex_);
  // One condition each, so that a round wakes only those it served and one successor.
  std::vector<Waiter*> waiters_ GUARDED_BY(mutex_);
};

}  // namespace dormouse
