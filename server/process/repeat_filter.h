// Turns a flood of one warning into a few lines and a count. Two warnings are the same if they
// differ only in numbers outside quotation marks. Each call returns the lines to write. One thread
// at a time may use a filter.
#pragma once

#include <unordered_map>
#include <vector>

#include "cache/base/runtime.h"

namespace dormouse {

class RepeatFilter {
 public:
  using Lines = std::vector<std::string>;

  static constexpr uint64_t kRepeatsShown = 5;
  static constexpr size_t kMaxWarnings = 256;  // beyond this, the longest quiet is forgotten
  static constexpr Duration kCountInterval = 60s;

  Lines admit(const std::string& warning, Instant now);
  // Returns the counts of floods that have ended, or that have gone on for kCountInterval. Passing
  // kNever takes every count.
  Lines take_counts(Instant now);
  bool holds_counts() const;

 private:
  struct Repeats {
    uint64_t shown = 0;
    uint64_t held = 0;
    std::string latest;
    Instant last_seen;
    Instant first_held;
    Instant count_due;
  };
  static void take_count(Repeats& repeats, Lines& lines);

  std::unordered_map<size_t, Repeats> by_pattern_;
};

}  // namespace dormouse
