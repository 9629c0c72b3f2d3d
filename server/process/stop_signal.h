// Holds back the signals that ask a program to end, so that the program can tidy up first. Create
// it before any other thread, since threads inherit the signal mask. One thread calls wait().
#pragma once

#include <csignal>

#include "cache/base/runtime.h"

namespace dormouse {

class StopSignal {
 public:
  StopSignal() {
    sigemptyset(&signals_);
    for (const int number : {SIGINT, SIGTERM, SIGHUP}) sigaddset(&signals_, number);
    pthread_sigmask(SIG_BLOCK, &signals_, nullptr);
  }

  // Returns true if a signal has come, during the wait or at any time before.
  bool wait(std::chrono::seconds limit = 0s) {
    const timespec timeout{limit.count(), 0};
    return arrived_ = arrived_ || sigtimedwait(&signals_, nullptr, &timeout) > 0;
  }

 private:
  sigset_t signals_{};
  bool arrived_ = false;
};

}  // namespace dormouse
