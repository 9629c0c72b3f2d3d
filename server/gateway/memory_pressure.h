// A host that is short of memory writes pages out through the gateway. If the gateway then had to
// wait for memory itself, the host would deadlock. This header prepares the process against that.
#pragma once

#include <cstddef>

#include "cache/base/runtime.h"

namespace dormouse {

// Locks the process's memory, allocates `reserve_bytes` for the allocator to keep, and tells the
// kernel that this process is part of the path to storage. Without the privilege for that, it only
// warns. Call it once, before there are threads.
void become_safe_under_memory_pressure(Runtime& runtime, size_t reserve_bytes);

}  // namespace dormouse
