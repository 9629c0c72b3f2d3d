#pragma once

#include "cache/hdd/power_driver.h"

namespace dormouse::testing {

// A drive that obeys at once. `stopped` is its motor, and must outlive it.
class FakeDriver final : public PowerDriver {
 public:
  explicit FakeDriver(bool& stopped) : stopped_(stopped) {}
  std::string name() const override { return "test"; }
  Status standby() override { return set_stopped(true); }
  Status wake() override { return set_stopped(false); }
  Result<PowerState> state() override { return stopped_ ? PowerState::asleep : PowerState::awake; }

 private:
  Status set_stopped(bool stop) {
    stopped_ = stop;
    return {};
  }

  bool& stopped_;
};

}  // namespace dormouse::testing
