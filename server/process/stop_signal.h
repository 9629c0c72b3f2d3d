#pragma once

#include <csignal>

#include "cache/base/runtime.h"

namespace dormouse {

// Holds back the signals that ask a program to end, so that it can tidy up first. Create it before
// any thread.
class StopSignal {
 public:
  StopSignal() {
    sigemptyset(&signals_);
    for (const int number : {SIGINT, SIGTERM, SIGHUP}) sigaddset(&signals_, number);
    pthread_sigmask(SIG_BLOCK, &signals_, nullptr);
  }

  // True if one has come, now or before.
  bool wait(std::chrono::seconds limit = 0s) {
    const timespec timeout{limit.count(), 0};
    return arrived_ = arrived_ || sigtimedwait(&signals_, nullptr, &timeout) > 0;
  }

 private:
  sigset_t signals_{};
  bool arrived_ = false;
};

}  // namespace dormouse
