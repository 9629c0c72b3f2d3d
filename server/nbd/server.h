// An NBD server with threads of its own: a loop for each core, up to a limit, and one thread that
// accepts clients. It serves until the process ends.
#pragma once

#include <vector>

#include "cache/base/posix.h"
#include "server/nbd/backend.h"

namespace dormouse {

// `buffer_bytes` bounds the memory for the data of requests, and is divided among the loops. It
// must be at least 32 MiB. The listeners must be in non-blocking mode. The runtime and the backend
// must never be destroyed.
void start_nbd_server(Runtime& runtime, NbdBackend& backend, std::vector<Descriptor> listeners,
                      size_t buffer_bytes);

}  // namespace dormouse
