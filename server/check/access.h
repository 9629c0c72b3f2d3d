// Checks that clients and the peer will be able to reach a node: that its TLS files can be read and
// that it can listen on its addresses. The checks listen for a moment and keep nothing open. The
// calls block, and are for one thread.
#pragma once

#include "server/check/report.h"
#include "server/config/config.h"

namespace dormouse {

// For `dormouse serve`. Fails for whatever waiting cannot cure, and otherwise waits without limit
// until the host names in node.listen and node.http resolve.
Status await_access(const Config& config);

// For `dormouse check`. It listens on the addresses of `trial`, which is `config` except that a
// port which the running node holds is replaced by 0.
void check_addresses(Runtime& runtime, const Config& config, const Config& trial,
                     CheckReport& report);

}  // namespace dormouse
