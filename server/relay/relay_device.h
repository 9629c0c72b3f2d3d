#pragma once

#include "cache/device/device.h"
#include "server/relay/remote_connection.h"

namespace dormouse {

// A volume of another pair, or of any NBD server, as a device that rides through its failovers.
// Requests take turns. One that outlasts the options' wait limit fails, and the next tries again.
Result<std::unique_ptr<Device>> open_relay_device(Runtime& runtime, RelayOptions options);

}  // namespace dormouse
