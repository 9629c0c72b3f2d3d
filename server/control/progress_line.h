// Shows the progress of a long command, with an estimate of the time left, as one line on standard
// error. It shows nothing unless standard error is a terminal. One thread at a time may use it.
#pragma once

#include <cstdint>
#include <string>

#include "cache/base/runtime.h"

namespace dormouse {

class ProgressLine {
 public:
  explicit ProgressLine(Runtime& runtime) : runtime_(runtime) {}
  ~ProgressLine();
  void show(const std::string& activity, uint64_t bytes_left);

 private:
  Runtime& runtime_;
  uint64_t most_left_ = 0;
  Instant most_left_at_;
  bool shown_ = false;
};

}  // namespace dormouse
