// The nodes of a session exchange health reports twice a second. The status of either node can
// therefore say whether a failover would work, and whether clients would see a setting change. Any
// thread may call these functions, which do no I/O.
#pragma once

#include "replication/session/context.h"

namespace dormouse {

// Lists this node's own problems. It must not block.
using ProblemSource = std::function<Problems()>;

peer::HealthReport make_health_report(const PairContext& context, const Problems& own);

// Returns the peer's problems, as risks to this node, and each setting in which the nodes differ.
Problems problems_in(const peer::HealthReport& theirs, const std::string& peer_name,
                     const PairContext& context);

}  // namespace dormouse
