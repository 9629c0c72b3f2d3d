// Changes how nbdkit binds its TCP sockets, and records their addresses. For nbdkit's main thread.
#pragma once

#include "cache/base/result.h"
#include "server/plugin/nbdkit_options.h"
#include "server/process/listening.h"

namespace dormouse {

// Makes "::" take IPv4 clients too, and lets nbdkit listen on an address that the host does not
// have yet. Call before nbdkit binds.
Status adjust_nbdkit_binding(const NbdkitOptions& options);

// Call after nbdkit has bound its sockets.
BoundAddresses nbdkit_listen_addresses();

}  // namespace dormouse
