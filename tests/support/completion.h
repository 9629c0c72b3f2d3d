#pragma once

#include <optional>

#include "cache/api/io_port.h"
#include "cache/base/runtime.h"

namespace dormouse::testing {

// A completion that a test can look at and wait for. Completing it twice ends the test.
class AwaitedCompletion final : public IoCompletion {
 public:
  explicit AwaitedCompletion(Runtime& runtime) : completed_(runtime.make_condition()) {}

  void complete(const Status& outcome) override {
    const Lock lock(mutex_);
    CHECK(!outcome_);
    outcome_ = outcome;
    completed_->notify_all();
  }
  bool done() const {
    const Lock lock(mutex_);
    return outcome_.has_value();
  }
  Status wait() {
    const Lock lock(mutex_);
    while (!outcome_) completed_->wait(mutex_);
    return *outcome_;
  }

 private:
  mutable Mutex mutex_;
  const std::unique_ptr<Condition> completed_;
  std::optional<Status> outcome_ GUARDED_BY(mutex_);
};

inline Status submit_and_wait(Runtime& runtime, IoPort& port, const IoRequest& request) {
  AwaitedCompletion completion(runtime);
  port.submit(request, completion);
  runtime.random() / 2 % 2 == 0 ? port.unplug() : port.unplug_and_poll();
  return completion.wait();
}

}  // namespace dormouse::testing
