// The handshake that opens every connection between the nodes. Each end proves that it knows the
// pair's secret before anything else is sent, and the channel then switches to TLS if either end
// asks for it. The calls block the calling thread until the deadline at most.
#pragma once

#include "replication/link/channel.h"

namespace dormouse {

constexpr uint32_t kProtocolVersion = 1;
// The revision rises with each addition that leaves older peers working. The first release has
// revision 0.
constexpr uint32_t kProtocolRevision = 1;

struct Credentials {
  std::string secret;
  bool encrypt = false;  // the connection is encrypted if either end sets this
};

// Both fail with Fault::refused if the secrets or the protocol versions differ.
Status greet_as_dialer(Runtime& runtime, Channel& channel, const Credentials& credentials,
                       Instant deadline);
Status greet_as_listener(Runtime& runtime, Channel& channel, const Credentials& credentials,
                         Instant deadline);

}  // namespace dormouse
