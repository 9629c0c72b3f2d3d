// What `dormouse check` asks of the machine. Each function is the counterpart of a step in a node's
// start, but changes nothing. The calls block, and any thread may make them.
#pragma once

#include "server/storage/storage.h"

namespace dormouse {

// Fails unless the node could create or write its run directory, and keep a write ring there.
Status check_run_dir(const Config& config);
// Fails if two of the node's own listeners want the same port.
Status check_addresses_are_distinct(const Config& config);
// This check is for a cache file that does not exist. It fails if the node has had a cache since
// the boot, or if the file could not be created.
Status check_cache_may_be_missing(const Config& config);
// Recovers the cache in memory, and matches it with the disks, as a start would. Also fails for a
// disk that is there but cannot be read, though a start would go on without it.
Status rehearse_recovery(Runtime& runtime, const Config& config, std::vector<VolumeSetup> volumes);
// Fails unless the program of a command can be found and run. An empty command passes.
Status check_program(const Command& command);

}  // namespace dormouse
