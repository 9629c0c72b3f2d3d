// Forecasts whether the host has room for another client. The forecast comes from /proc and
// /sys/fs/cgroup, and a limit that cannot be read there counts as no limit. Any thread may call.
#pragma once

#include <cstdint>

#include "cache/base/result.h"

namespace dormouse {

struct Demand {
  uint64_t threads = 0;
  uint64_t descriptors = 0;
};

// Fails, naming the limit, unless this process could take `demand` more and still leave the node
// headroom in tasks, descriptors, mappings and memory.
Status check_host_has_room(Demand demand);

}  // namespace dormouse
