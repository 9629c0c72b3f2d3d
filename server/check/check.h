// `dormouse check` tries everything that a node will need, and changes nothing. It works on a
// stopped node and on a running one. The call blocks, and is for one thread.
#pragma once

#include "server/config/config.h"

namespace dormouse {

// Prints a line for each finding, and fails if any finding is a problem.
Status check_command(Runtime& runtime, const Config& config);

}  // namespace dormouse
