// Keeps a client's socket errors from ending nbdkit, by redirecting calls in nbdkit's own
// executable. That works however nbdkit was started, which LD_PRELOAD would not.
//
// nbdkit 1.32.4 to 1.33.9 aborts when a connection fails with replies pending: the first failure
// marks the socket closed, and another worker, already past its check, asserts that it is not. So
// on those versions a socket that fails is shut and made to look like one whose client said
// goodbye, and if nbdkit marks it all the same, it is held up until the other workers are done with
// it. Under TLS those versions say goodbye while other workers are sending, which GnuTLS does not
// survive; the socket is shut instead.
#pragma once

#include "cache/base/result.h"

namespace dormouse {

// Call before nbdkit accepts a client.
Status install_nbdkit_guard();

// The error for a call that cannot be redirected.
Status unsupported_nbdkit(std::string_view call);

// During the handshake: the socket of the client that this thread is talking to, or -1.
int current_client_socket();

// Says whether this thread's client has yet to open an export. Until it has, it is dropped after a
// minute of silence in the clear.
void set_negotiating(bool negotiating);

}  // namespace dormouse
