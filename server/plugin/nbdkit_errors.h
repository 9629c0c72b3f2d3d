// Intercepts the errors that nbdkit would send to the system log. Once nbdkit is running, those are
// all about clients.
#pragma once

#include "server/frontend/client_log.h"

namespace dormouse {

// Call this before nbdkit accepts a client.
void capture_nbdkit_errors(ClientLog& log);
// Call this when nbdkit is about to log, on this thread, an error that has already been reported.
void ignore_next_nbdkit_error();

}  // namespace dormouse
