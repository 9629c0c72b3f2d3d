// The gateway runs on a client host and hides failovers from it. It joins an NBD server on a Unix
// socket (server/nbd) to a relay that follows the active node (server/relay). Everything runs on
// the calling thread.
#pragma once

#include <functional>
#include <string>

#include "cache/base/runtime.h"
#include "server/relay/relay_options.h"

namespace dormouse {

struct GatewayOptions {
  std::string socket_path;
  RelayOptions relay;
  std::function<void()> on_listening;
  bool one_client = false;  // the gateway stops when its last client has left
};

// Serves the volume on a Unix socket, which appears once a node has been found. Returns after a
// signal to quit, or when the relay gives up. After a successful return every answered write has
// been flushed.
Status run_gateway(Runtime& runtime, const GatewayOptions& options);

}  // namespace dormouse
