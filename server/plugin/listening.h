// Changes how nbdkit binds its TCP sockets, and tells whether clients can reach them. Each function
// says when it may be called.
#pragma once

#include "cache/base/result.h"
#include "server/plugin/nbdkit_options.h"

namespace dormouse {

// Makes "::" take IPv4 clients too, and lets nbdkit listen on an address that the host does not
// have yet. Call before nbdkit binds.
Status adjust_nbdkit_binding(const NbdkitOptions& options);

// True while the host has none of the addresses that nbdkit listens on. Any thread may ask, once
// nbdkit has bound them.
bool listen_address_is_absent();

}  // namespace dormouse
