// Renders a node's state in the Prometheus text format. docs/monitoring.md lists the metrics. Any
// thread may call.
#pragma once

#include <nlohmann/json_fwd.hpp>
#include <string>

#include "server/monitor/latency.h"

namespace dormouse {

// `status` is the document of `dormouse status --json`.
std::string metrics_text(const nlohmann::ordered_json& status, const Latencies& latencies);

}  // namespace dormouse
