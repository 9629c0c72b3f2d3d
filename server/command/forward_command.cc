#include "server/command/commands.h"
#include "server/control/control_client.h"

namespace dormouse {

Status forward_command(Runtime& runtime, const Config& config, const admin::Request& request) {
  TRY_ASSIGN(const std::string answer, ask_node(runtime, config, request));
  fmt::print("{}\n", answer);
  return {};
}

}  // namespace dormouse
