// A power driver stops and starts one disk. One thread at a time calls it, and each call may take
// many seconds. It does not flush the disk.
#pragma once

#include "cache/base/posix.h"

namespace dormouse {

enum class PowerState { awake, asleep, waking, unknown };
const char* name_of(PowerState state);

class PowerDriver {
 public:
  virtual ~PowerDriver() = default;

  virtual std::string name() const = 0;
  virtual Status standby() = 0;
  // On return the disk takes I/O, though the first request may still wait for it to spin up.
  virtual Status wake() = 0;
  // Never wakes the disk. Returns `unknown` if the driver has no way to ask.
  virtual Result<PowerState> state() = 0;
};

// The operator's programs, for a driver that runs them. `wake` and `state` may be empty.
struct PowerCommands {
  Command standby;
  Command wake;
  Command state;
};
std::unique_ptr<PowerDriver> make_command_driver(PowerCommands commands);

}  // namespace dormouse
