#pragma once

#include "cache/base/runtime.h"

namespace dormouse {

// To standard error, or to the system log. A warning that repeats is written a few times and then
// counted; see RepeatFilter.
LogSink make_log_sink(const std::string& node_name, bool to_syslog);

}  // namespace dormouse
