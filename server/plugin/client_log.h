// Logs what clients do wrong: they vanish, send garbage, or ask for what they may not have. That is
// not the node's fault and anyone can cause it, so it is logged as information, and only a few
// lines a minute. Any thread may call. A process has one ClientLog, which is never destroyed.
#pragma once

#include "cache/base/runtime.h"

namespace dormouse {

class ClientLog {
 public:
  explicit ClientLog(Runtime& runtime) : runtime_(runtime) {}

  // Intercepts the errors that nbdkit would send to the system log. Once nbdkit is running, those
  // are all about clients. Call this before nbdkit accepts a client.
  void capture_nbdkit_errors();
  // `message` may hold text from the client.
  void note(std::string_view message);
  // Once a minute has passed, logs how many messages were left out during that minute.
  void report_omissions();

  // Call this when nbdkit is about to log, on this thread, an error that has already been reported.
  static void ignore_next_nbdkit_error();

 private:
  Runtime& runtime_;
  Mutex mutex_;
  Instant period_ends_ GUARDED_BY(mutex_);
  uint64_t messages_in_period_ GUARDED_BY(mutex_) = 0;
};

}  // namespace dormouse
