// What nbdkit 1.32 gives a plugin no way to do, done by redirecting the C library calls in nbdkit's
// own executable. That works however nbdkit was started, which LD_PRELOAD would not.
//
// nbdkit 1.32.4 to 1.33.9 aborts when a client vanishes with replies pending: the first failure
// marks the socket closed, and another worker, already past its check, asserts that it is not. So
// on those versions a vanished client is made to look like one that said goodbye, and if nbdkit
// marks the socket all the same, it is held up until the other workers are done with it.
#pragma once

#include "cache/base/result.h"

namespace dormouse {

// Call before nbdkit accepts a client.
Status install_nbdkit_guard();

// During the handshake: the socket of the client that this thread is talking to, or -1.
int current_client_socket();

}  // namespace dormouse
