#include "server/control/progress_line.h"

#include <unistd.h>

#include "server/config/values.h"

namespace dormouse {

ProgressLine::~ProgressLine() {
  if (shown_) fmt::print(stderr, "\r\x1b[K");
}

void ProgressLine::show(const std::string& activity, uint64_t bytes_left) {
  if (isatty(STDERR_FILENO) == 0 || bytes_left == 0) return;
  std::string estimate;
  if (bytes_left >= most_left_) {
    most_left_ = bytes_left;
    most_left_at_ = runtime_.now();
  } else {
    const double rate =
        static_cast<double>(most_left_ - bytes_left) / seconds(runtime_.now() - most_left_at_);
    estimate = ", about " + format_duration(static_cast<double>(bytes_left) / rate);
  }
  fmt::print(stderr, "\r{}: {} left{}\x1b[K", activity, format_size(bytes_left), estimate);
  shown_ = true;
}

}  // namespace dormouse
