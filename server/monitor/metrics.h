#pragma once

#include "server/node/node.h"

namespace dormouse {

// The Prometheus text format. docs/monitoring.md lists the metrics.
std::string metrics_text(const Node& node);

}  // namespace dormouse
