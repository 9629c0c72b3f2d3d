// What the nodes of a session tell each other twice a second, so that either one's status can say
// whether a failover would work, and would change nothing for clients.
#pragma once

#include "replication/session/context.h"

namespace dormouse {

// Lists this node's own problems. It must not block.
using ProblemSource = std::function<Problems()>;

peer::HealthReport make_health_report(const PairContext& context, const Problems& own);

// The peer's problems, as risks to this node, and the settings in which the two differ.
Problems problems_in(const peer::HealthReport& theirs, const std::string& peer_name,
                     const PairContext& context);

}  // namespace dormouse
