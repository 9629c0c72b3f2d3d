#pragma once

#include <cstdint>

#include "cache/base/result.h"

namespace dormouse {

struct Demand {
  uint64_t threads = 0;
  uint64_t descriptors = 0;
};

// Fails, naming the limit, unless this process could take that much more and still leave the node
// headroom in tasks, descriptors, mappings and memory. It is a forecast from /proc and
// /sys/fs/cgroup: a limit that cannot be read there counts as none.
Status check_host_has_room(Demand demand);

}  // namespace dormouse
