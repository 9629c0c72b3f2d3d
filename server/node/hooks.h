#pragma once

#include <deque>

#include "cache/base/problem.h"
#include "cache/base/worker.h"
#include "server/config/config.h"

namespace dormouse {

// Runs node.on_promote and node.on_demote, in order, off the thread that changes roles. A hook
// that fails or hangs is a problem until the next change of role, and changes nothing else.
// Thread-safe.
class Hooks {
 public:
  Hooks(Runtime& runtime, const Config& config);
  void start();
  void role_changed(bool serving);
  // Runs what is still queued.
  void stop();
  // Queues the latest hook again if it has failed. True if so.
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
