// The part of `dormouse check` for a node that is running. The node holds its devices and knows
// more about them than the check could find out, so the check lists the node's own problems, and
// tries only what has been edited in the file. The call blocks, and is for one thread.
#pragma once

#include "server/check/report.h"
#include "server/config/config.h"

namespace dormouse {

// Fails with Fault::not_serving if no node runs from this configuration, and with another fault if
// the node cannot be asked. After a failure nothing has been reported.
Status check_running_node(Runtime& runtime, const Config& config, CheckReport& report);

}  // namespace dormouse
