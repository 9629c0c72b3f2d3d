// The work that the active node repeats for as long as a session lasts. Each function needs a
// thread of its own, and returns only with the failure that ends the session.
#pragma once

#include "replication/session/replica.h"

namespace dormouse {

// Flushes both nodes ten times a second while there are writes, so that few records would have to
// be copied again if the session ended.
Status keep_durable_on_both(ReplicationPort& engine, Replica& replica);

// Writes each node's lost ranges again from the other node's copy. The standby must be in sync.
Status keep_repaired(PairContext& context, Replica& replica, MirrorCounters& counters);

// Tells the standby which ranges clients read most. The standby sees only writes, so its cache
// would otherwise be cold after a failover.
Status keep_standby_warm(PairContext& context, Replica& replica);

}  // namespace dormouse
