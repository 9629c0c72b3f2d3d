#pragma once

#include "cache/base/runtime.h"

namespace dormouse {

// What clients do wrong: they vanish, send garbage, or ask for what they may not have. That is no
// fault of the node's, and anyone can cause it, so it is logged as information and only a few lines
// a minute. Thread-safe. There is one in a process, and it is never destroyed.
class ClientLog {
 public:
  explicit ClientLog(Runtime& runtime) : runtime_(runtime) {}

  // Takes over the errors that nbdkit would send to the system log, which once it runs are all
  // about clients. Call before nbdkit accepts one.
  void capture_nbdkit_errors();
  // `message` may hold text from the client.
  void note(std::string_view message);
  // Once a minute has passed, says how many messages were left out of it.
  void report_omissions();

  // nbdkit is about to complain, on this thread, of what has been reported already.
  static void ignore_next_nbdkit_error();

 private:
  Runtime& runtime_;
  Mutex mutex_;
  Instant period_ends_ GUARDED_BY(mutex_);
  uint64_t messages_in_period_ GUARDED_BY(mutex_) = 0;
};

}  // namespace dormouse
