// Parses block traces, for `dormouse replay` and the benchmarks. The function is pure.
#pragma once

#include "cache/base/range.h"
#include "cache/base/runtime.h"

namespace dormouse {

struct TraceRequest {
  Duration at;  // since the first request
  Range range;
  bool write;
};

// Each line is in the MSR Cambridge format: time in 100 ns ticks, host, disk, Read or Write,
// offset, length, response time. The requests are returned in order of time. An error names the
// line.
Result<std::vector<TraceRequest>> parse_trace(std::string bytes);

}  // namespace dormouse
