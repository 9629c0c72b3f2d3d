// Runs node.on_promote and node.on_demote, in order, on a thread of its own so that no change of
// role waits for a hook. A hook that fails or hangs is listed as a problem until a later hook
// succeeds, and has no other effect. Any thread may call.
#pragma once

#include <deque>

#include "cache/base/problem.h"
#include "cache/base/worker.h"
#include "server/config/config.h"

namespace dormouse {

class Hooks {
 public:
  Hooks(Runtime& runtime, const Config& config);
  void start();
  void role_changed(bool serving);
  // Runs the hooks that are still queued, on the calling thread.
  void stop();
  // If the latest hook failed, queues it again and returns true.
  bool retry();
  Problems problems() const { return problems_.get(); }

 private:
  void run_queued();
  Status run(bool serving) const;

  Runtime& runtime_;
  const std::string node_name_;
  const Command on_promote_;
  const Command on_demote_;
  Mutex mutex_;
  std::deque<bool> queue_ GUARDED_BY(mutex_);
  bool serving_ GUARDED_BY(mutex_) = false;
  Shared<Problems> problems_;
  Worker worker_;
};

}  // namespace dormouse
