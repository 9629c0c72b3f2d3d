// Runs the NBD server's protocol classes over a client's bytes, with no socket and no thread. The
// unit tests and the fuzzer share it.
#pragma once

#include <cstdint>
#include <string_view>

namespace dormouse::testing {

struct NbdExchangeOutcome {
  size_t tasks = 0;
  size_t reply_bytes = 0;  // of the transmission phase
};

// `seed` decides how the bytes are cut, in which order tasks complete, and, if `with_faults`, which
// tasks fail. A CHECK fails if the server gets stuck, keeps a buffer, or submits a task that lies
// outside the export. The export is named "data" and has 64 MiB.
NbdExchangeOutcome run_nbd_exchange(std::string_view client_bytes, bool requires_tls, uint32_t seed,
                                    bool with_faults);

}  // namespace dormouse::testing
