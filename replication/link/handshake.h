// Each end of a peer connection proves that it knows the secret before anything else is said.
#pragma once

#include "replication/link/channel.h"

namespace dormouse {

constexpr uint32_t kProtocolVersion = 1;
// Rises with each addition that leaves older peers working. The first release has 0.
constexpr uint32_t kProtocolRevision = 1;

struct Credentials {
  std::string secret;
  bool encrypt = false;  // either end's wish is enough
};

// Fault::refused if the secrets or the protocol versions differ.
Status greet_as_dialer(Runtime& runtime, Channel& channel, const Credentials& credentials,
                       Instant deadline);
Status greet_as_listener(Runtime& runtime, Channel& channel, const Credentials& credentials,
                         Instant deadline);

}  // namespace dormouse
