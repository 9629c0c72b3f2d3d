// Relogging copies entries from the log's tail to its head, unchanged. It frees the tail of data
// whose disk cannot take it yet. It touches neither the sets nor a disk, so it may run beside
// compaction passes, but only one thread at a time may relog.
#pragma once

#include "cache/store/store.h"

namespace dormouse {

// Relogs the entries before position `before`, the oldest first, and returns whether there were
// any. Fails with Fault::no_space when the log is full. The copies are durable after the next
// checkpoint, which is also what frees the originals.
Result<bool> relog_tail(Store& store, uint64_t before);

}  // namespace dormouse
