#include <algorithm>
#include <cctype>

#include "cache/hdd/power_driver.h"

namespace dormouse {
namespace {

constexpr Duration kCommandLimit = 60s;

class CommandDriver final : public PowerDriver {
 public:
  explicit CommandDriver(PowerCommands commands) : commands_(std::move(commands)) {}

  std::string name() const override { return "command"; }
  Status standby() override { return run_command(commands_.standby, kCommandLimit).status(); }
  Status wake() override {
    return commands_.wake.empty() ? Status() : run_command(commands_.wake, kCommandLimit).status();
  }

  // The last word that the command prints gives the state, which also suits `hdparm -C`.
  Result<PowerState> state() override {
    if (commands_.state.empty()) return PowerState::unknown;
    TRY_ASSIGN(const std::string output, run_command(commands_.state, kCommandLimit));
    std::string word = output.substr(output.find_last_of(" \t\n/") + 1);
    for (char& letter : word)
      letter = static_cast<char>(std::tolower(static_cast<unsigned char>(letter)));
    for (const char* sleeping : {"asleep", "standby", "sleeping", "stopped", "off"}) {
      if (word == sleeping) return PowerState::asleep;
    }
    for (const char* spinning : {"awake", "active", "idle", "on"}) {
      if (word == spinning) return PowerState::awake;
    }
    return fail(Fault::invalid, R"(state_command printed "{}", not "awake" or "asleep")", word);
  }

 private:
  PowerCommands commands_;
};

}  // namespace

std::unique_ptr<PowerDriver> make_command_driver(PowerCommands commands) {
  return std::make_unique<CommandDriver>(std::move(commands));
}

}  // namespace dormouse
