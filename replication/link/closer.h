// Ends a session's threads and connections together. Whichever part fails first calls close(),
// which records the reason and closes everything that was registered. Any thread may use a Closer.
#pragma once

#include <vector>

#include "cache/base/runtime.h"

namespace dormouse {

class Closer {
 public:
  explicit Closer(Runtime& runtime) : runtime_(runtime), closed_(runtime.make_condition()) {}

  // Calls thing->close() when the Closer closes, or at once if it already has. That call must not
  // block.
  template <class Closable>
  void watch(const std::shared_ptr<Closable>& thing) {
    on_close([weak = std::weak_ptr(thing)] {
      if (const auto alive = weak.lock()) alive->close();
    });
  }
  void on_close(std::function<void()> action) {
    {
      const Lock lock(mutex_);
      if (reason_.ok()) return actions_.push_back(std::move(action));
    }
    action();
  }

  // Does nothing if `reason` is a success, or if the Closer has already closed.
  void close(const Status& reason) {
    std::vector<std::function<void()>> actions;
    {
      const Lock lock(mutex_);
      if (reason.ok() || !reason_.ok()) return;
      reason_ = reason;
      actions.swap(actions_);
      closed_->notify_all();
    }
    for (const auto& action : actions) action();
  }

  // Returns success until the Closer closes, and the reason afterwards.
  Status status() const {
    const Lock lock(mutex_);
    return reason_;
  }
  // If the Closer closes meanwhile, this returns the reason at once.
  Status sleep(Duration duration) {
    const Instant deadline = runtime_.now() + duration;
    const Lock lock(mutex_);
    while (reason_.ok() && runtime_.now() < deadline) closed_->wait_until(mutex_, deadline);
    return reason_;
  }

 private:
  Runtime& runtime_;
  mutable Mutex mutex_;
  std::unique_ptr<Condition> closed_;
  Status reason_ GUARDED_BY(mutex_);
  std::vector<std::function<void()>> actions_ GUARDED_BY(mutex_);
};

}  // namespace dormouse
