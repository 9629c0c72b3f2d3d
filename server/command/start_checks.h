// What `dormouse check` asks of the machine, each the counterpart of a step in a node's start.
// None changes anything.
#pragma once

#include "server/storage/storage.h"

namespace dormouse {

// That the node could create its run directory, or write it, and keep a write ring there.
Status check_run_dir(const Config& config);
// That no two of the node's own listeners want one port.
Status check_addresses_are_distinct(const Config& config);
// For a cache file that does not exist: that nothing says it should, and that it could be made.
Status check_cache_may_be_missing(const Config& config);
// Recovers the cache in memory, and matches it with the disks, as a start would. Also fails for a
// disk that is there but cannot be read, though a start would go on without it.
Status rehearse_recovery(Runtime& runtime, const Config& config, std::vector<VolumeSetup> volumes);
// That the program of a command can be found and run. An empty command passes.
Status check_program(const Command& command);

}  // namespace dormouse
