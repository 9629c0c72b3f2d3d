// The edits that a change of role makes to the pair state. These functions are pure, and any thread
// may call them. Transitions makes each edit durable with PairStateStore::update().
#pragma once

#include "replication/session/context.h"

namespace dormouse {

// Notes whether the node is in a pair, and whether its disks are shared. See topology.h.
void record_topology(peer::PairState& state, const PairSettings& settings);

void record_sole_member(peer::PairState& state, const peer::Report& member, uint64_t epoch);

// Notes that the node lacks the generation `missing`. It is then no member, and its out-of-sync map
// is no longer trusted. `has_served` means that it has served alone since it was restored.
void record_rollback(peer::PairState& state, const peer::Generation& missing, bool has_served);

// Notes that the node joins the pair and epoch of `active`, and is no member until the resync ends.
void record_start_of_resync(peer::PairState& state, const peer::Report& active);

}  // namespace dormouse
