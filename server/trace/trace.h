#pragma once

#include "cache/base/range.h"
#include "cache/base/runtime.h"

namespace dormouse {

struct TraceRequest {
  Duration at;  // since the first
  Range range;
  bool write;
};

// The MSR Cambridge format: time in 100 ns ticks, host, disk, Read or Write, offset, length,
// response time. Returned in order of time. An error names the line.
Result<std::vector<TraceRequest>> parse_trace(std::string bytes);

}  // namespace dormouse
