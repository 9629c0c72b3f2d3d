// A volume of another pair, or of any NBD server, as a Device that rides through that server's
// failovers. Any thread may use the device, and requests run one at a time. Writes are durable once
// flush() has succeeded.
#pragma once

#include "cache/base/runtime.h"
#include "cache/device/device.h"
#include "server/relay/relay_options.h"

namespace dormouse {

// Fails if no server answers within ten seconds. Later, a request that outlasts the options' wait
// limit fails, and the next request tries again.
Result<std::unique_ptr<Device>> open_relay_device(Runtime& runtime, RelayOptions options);

}  // namespace dormouse
