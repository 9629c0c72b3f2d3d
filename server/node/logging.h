#pragma once

#include "cache/base/runtime.h"

namespace dormouse {

// To standard error, or to the system log.
LogSink make_log_sink(const std::string& node_name, bool to_syslog);

}  // namespace dormouse
