#pragma once

#include "server/relay/remote_connection.h"

namespace dormouse {

struct GatewayOptions {
  std::string socket_path;
  RelayOptions relay;
  std::function<void()> on_listening;
  bool one_client = false;  // ends when the last client has left
};

// Serves the volume on a Unix socket, which appears once a node has been found. Returns after a
// signal to quit, with everything flushed, or when the relay gives up.
Status run_gateway(Runtime& runtime, const GatewayOptions& options);

}  // namespace dormouse
