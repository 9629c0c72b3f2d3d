// Runs a node in the `dormouse` process itself, behind the NBD server of server/nbd.
#pragma once

#include "server/config/config.h"

namespace dormouse {

// Call this on the main thread, while there is no other and with SIGHUP deferred. It returns only
// if the node cannot start. A signal to quit stops the node and ends the process.
Status serve_builtin(const Config& config);

}  // namespace dormouse
