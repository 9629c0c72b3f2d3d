// Logs what clients do wrong: they vanish, send garbage, or ask for what they may not have. That is
// not the node's fault and anyone can cause it, so it is logged as information, and only a few
// lines a minute. Any thread may call. A process has one ClientLog, which is never destroyed.
#pragma once

#include "cache/base/runtime.h"

namespace dormouse {

class ClientLog {
 public:
  static constexpr size_t kMaxLineBytes = 400;

  explicit ClientLog(Runtime& runtime) : runtime_(runtime) {}

  // `message` may hold text from the client.
  void note(std::string_view message);
  // Once a minute has passed, logs how many messages were left out during that minute.
  void report_omissions();

 private:
  Runtime& runtime_;
  Mutex mutex_;
  Instant period_ends_ GUARDED_BY(mutex_);
  uint64_t messages_in_period_ GUARDED_BY(mutex_) = 0;
};

}  // namespace dormouse
