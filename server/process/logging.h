// The log of a node or a background gateway. Any thread may write to the sink, and the sink still
// works after a fork.
#pragma once

#include "cache/base/runtime.h"

namespace dormouse {

// The sink writes to standard error, or to the system log. A warning that repeats is written a few
// times and then only counted; see RepeatFilter.
LogSink make_log_sink(const std::string& node_name, bool to_syslog);

}  // namespace dormouse
