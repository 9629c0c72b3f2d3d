// The subcommands of `dormouse`. main.cc parses the command line and calls one of them on the main
// thread. Each prints its own result, and main.cc prints any error.
#pragma once

#include "proto/admin.pb.h"
#include "server/config/config.h"
#include "server/gateway/gateway.h"

namespace dormouse {

Status format_command(Runtime& runtime, const Config& config);
// Runs the node, in this process or by replacing it with nbdkit. Returns only on failure.
Status serve_command(const Config& config);
Status status_command(Runtime& runtime, const Config& config, bool as_json);
// Prints one line, and returns the exit status that monitoring systems expect: 0 for well, 1 for at
// risk, 2 for not serving or damaged, and 3 for unknown.
int status_check_command(Runtime& runtime, const std::string& config_path);
// Asks the running node to drain if there is one, and otherwise drains the stopped node's cache.
Status drain_command(Runtime& runtime, const Config& config);
Status inspect_command(Runtime& runtime, const Config& config, bool as_json);
Status rebind_command(Runtime& runtime, const Config& config);
// Sends a request that the running node carries out by itself, and prints the answer.
Status forward_command(Runtime& runtime, const Config& config, const admin::Request& request);

Status attach_command(Runtime& runtime, const std::string& device, GatewayOptions options);
Status detach_command(Runtime& runtime, const std::string& device);

Status demo_command(Runtime& runtime, const std::string& directory, uint16_t port);

}  // namespace dormouse
