// The part of `dormouse check` that tries the peer, etcd and RDMA. It connects to the peer and to
// etcd, and changes nothing on either. The call blocks, and is for one thread.
#pragma once

#include "server/check/report.h"
#include "server/config/config.h"

namespace dormouse {

// Requires a configuration with a [pair].
void check_pair(Runtime& runtime, const Config& config, CheckReport& report);

}  // namespace dormouse
