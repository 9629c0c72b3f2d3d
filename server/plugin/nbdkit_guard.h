// Keeps a client's socket errors from ending nbdkit, by redirecting calls in nbdkit's own
// executable. Unlike LD_PRELOAD, that works however nbdkit was started. Each function says which
// thread calls it.
//
// nbdkit 1.32.4 to 1.33.9 aborts when a connection fails with replies pending: the first failure
// marks the socket closed, and another worker, which has already checked the mark, asserts that it
// is not set. So on those versions the guard shuts a failed socket and makes the failure look like
// an orderly disconnection. If nbdkit marks the socket closed all the same, the guard holds that
// thread up until the other workers have finished with the socket.
//
// Under TLS those versions also end the session while other workers are sending, which GnuTLS does
// not survive. The guard shuts the socket instead.
#pragma once

#include "cache/base/result.h"

namespace dormouse {

// Call this on the main thread, before nbdkit accepts a client.
Status install_nbdkit_guard();

// Returns the error for a call that cannot be redirected.
Status unsupported_nbdkit(std::string_view call);

// During the handshake, returns the socket of the client that the calling thread is talking to, or
// -1 if it is not known.
int current_client_socket();

// Records whether the calling thread's client has yet to open an export. Until then, a client that
// is not using TLS is dropped after a minute of silence.
void set_negotiating(bool negotiating);

}  // namespace dormouse
