#pragma once

#include "cache/store/store.h"

namespace dormouse {

// Copies the log's entries before position `before` to its head, unchanged and oldest first, until
// the log is full. That frees the tail of data whose disk cannot take it yet. Touches neither the
// sets nor a disk, and so may run beside compaction passes. Returns whether there was anything to
// copy.
Result<bool> relog_tail(Store& store, uint64_t before);

}  // namespace dormouse
