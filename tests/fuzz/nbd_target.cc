// Feeds the NBD server a client's bytes, from the handshake on.
#include "tests/fuzz/nbd_exchange.h"
#include "tests/fuzz/targets.h"

namespace dormouse::testing {

void fuzz_nbd(FuzzedDataProvider& input) {
  const bool requires_tls = input.ConsumeBool();
  const auto seed = input.ConsumeIntegral<uint8_t>();
  run_nbd_exchange(input.ConsumeRemainingBytesAsString(), requires_tls, seed, /*with_faults=*/true);
}

}  // namespace dormouse::testing
