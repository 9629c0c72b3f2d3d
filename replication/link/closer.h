#pragma once

#include <vector>

#include "cache/base/runtime.h"

namespace dormouse {

// The shared fate of a session's threads and connections: the first failure ends them all.
// Thread-safe.
class Closer {
 public:
  explicit Closer(Runtime& runtime) : runtime_(runtime), closed_(runtime.make_condition()) {}

  // Calls thing->close(), which must not block, when this closes, or now if it has.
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

  // Does nothing if `reason` is success or this has closed already.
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

  // Success while open.
  Status status() const {
    const Lock lock(mutex_);
    return reason_;
  }
  // Ends early, with the reason, on close.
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
