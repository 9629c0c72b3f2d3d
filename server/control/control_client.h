// The client's side of a node's control socket, for the `dormouse` command. Each call makes its own
// connection and blocks until the node has finished the work, so any thread may call.
#pragma once

#include <nlohmann/json_fwd.hpp>

#include "proto/admin.pb.h"
#include "server/config/config.h"

namespace dormouse {

// Sends one request to a running node and returns its answer, showing progress if standard error is
// a terminal. Fails with Fault::not_serving if the node is not running.
Result<std::string> ask_node(Runtime& runtime, const Config& config, const admin::Request& request);
Result<nlohmann::json> ask_status(Runtime& runtime, const Config& config);
// Returns an empty list for a node that runs an older release, as happens half way through an
// upgrade.
nlohmann::json problems_in(const nlohmann::json& status);

}  // namespace dormouse
