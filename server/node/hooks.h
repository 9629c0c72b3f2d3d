#pragma once

#include <deque>

#include "cache/base/worker.h"
#include "server/config/config.h"

namespace dormouse {

// Runs node.on_promote and node.on_demote, in order, off the thread that changes roles. A hook
// that fails or hangs is logged and changes nothing. Thread-safe.
class Hooks {
 public:
  Hooks(Runtime& runtime, const Config& config);
  void start();
  void role_changed(bool serving);
  // Runs what is still queued.
  void stop();

 private:
  void run_queued();

  Runtime& runtime_;
  const std::string node_name_;
  const Command on_promote_;
  const Command on_demote_;
  Mutex mutex_;
  std::deque<bool> queue_ GUARDED_BY(mutex_);
  Worker worker_;
};

}  // namespace dormouse
