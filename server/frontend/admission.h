// Refuses new clients while the node or its host has no room for them, and shows a recent refusal
// as a problem. Any thread may call.
#pragma once

#include <atomic>

#include "cache/base/problem.h"
#include "server/frontend/client_log.h"
#include "server/frontend/host_limits.h"
#include "server/frontend/thread_reserve.h"

namespace dormouse {

class Admission {
 public:
  static constexpr uint64_t kMaxConnections = 1024;

  Admission(ThreadReserve& runtime, ClientLog& log) : runtime_(runtime), log_(log) {}

  // Fails unless one more client, which needs `demand`, would fit. This reads many files in /proc.
  Status check_room(Demand demand);
  // Counts a client that opens an export. Once enter() has succeeded, leave() must follow.
  Status enter();
  void leave() { --clients_; }

  void note_refusal(const std::string& reason);
  // Also logs the refusal, for a client that was turned away before anything was known about it.
  void note_refusal_at_accept(const Status& why);
  Problems problems() const;

 private:
  ThreadReserve& runtime_;
  ClientLog& log_;
  std::atomic<uint64_t> clients_ = 0;

  mutable Mutex mutex_;
  std::string refusal_ GUARDED_BY(mutex_);
  Instant refused_at_ GUARDED_BY(mutex_);
  bool entered_since_ GUARDED_BY(mutex_) = false;
};

}  // namespace dormouse
