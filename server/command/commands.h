// The subcommands of `dormouse`. Each prints its own result; main() prints an error.
#pragma once

#include "proto/admin.pb.h"
#include "server/config/config.h"
#include "server/gateway/gateway.h"

namespace dormouse {

Status format_command(Runtime& runtime, const Config& config);
// Becomes nbdkit, so it returns only on failure.
Status serve_command(const Config& config);
// That the TLS files can be read and the addresses listened on.
Status check_access(const Config& config);
Status status_command(Runtime& runtime, const Config& config, bool as_json);
// Prints one line, and returns the exit status that monitoring systems expect: 0 for well, 1 for at
// risk, 2 for not serving or damaged, and 3 for unknown.
int status_check_command(Runtime& runtime, const std::string& config_path);
// On the running node if there is one, and otherwise on its cache.
Status drain_command(Runtime& runtime, const Config& config);
Status inspect_command(Runtime& runtime, const Config& config, bool as_json);
Status rebind_command(Runtime& runtime, const Config& config);
Status check_command(Runtime& runtime, const Config& config);
// For the commands that the running node carries out by itself.
Status forward_command(Runtime& runtime, const Config& config, const admin::Request& request);

Status attach_command(Runtime& runtime, const std::string& device, GatewayOptions options);
Status detach_command(Runtime& runtime, const std::string& device);

Status demo_command(Runtime& runtime, const std::string& directory, uint16_t port);

}  // namespace dormouse
