#include "cache/hdd/scsi.h"

namespace dormouse {
namespace {

constexpr uint8_t kNoSense = 0x0;
constexpr uint8_t kRecoveredError = 0x1;
constexpr uint8_t kNotReady = 0x2;
constexpr uint8_t kIllegalRequest = 0x5;
constexpr uint8_t kUnitAttention = 0x6;

Status refusal(const char* command, const Sense& sense) {
  return fail(Fault::io, "the drive rejected {} (sense {:X}/{:02X}/{:02X})", command, sense.key,
              sense.code, sense.qualifier);
}

bool succeeded(const Sense& sense) { return sense.key == kNoSense || sense.key == kRecoveredError; }

// A unit attention reports an earlier event, such as a reset, instead of running the command.
Result<Sense> run(ScsiPort& port, std::span<const uint8_t> command,
                  std::span<uint8_t> data_in = {}) {
  for (int attempt = 1;; ++attempt) {
    TRY_ASSIGN(const std::vector<uint8_t> bytes, port.execute(command, data_in));
    const std::optional<Sense> sense = bytes.empty() ? Sense() : parse_sense(bytes);
    if (!sense) return fail(Fault::io, "the drive returned unreadable sense data");
    if (sense->key != kUnitAttention || attempt == 3) return *sense;
  }
}

class AtaDriver final : public PowerDriver {
 public:
  explicit AtaDriver(std::unique_ptr<ScsiPort> port) : port_(std::move(port)) {}

  std::string name() const override { return "ata"; }
  Status standby() override { return pass_through(0xE0, "STANDBY IMMEDIATE").status(); }
  Status wake() override { return pass_through(0xE1, "IDLE IMMEDIATE").status(); }
  Result<PowerState> state() override {
    TRY_ASSIGN(const Sense sense, pass_through(0xE5, "CHECK POWER MODE"));
    if (!sense.ata) return PowerState::unknown;  // a bridge that does not return the registers
    return sense.ata->count <= 0x01 || sense.ata->count == 0x40 ? PowerState::asleep
                                                                : PowerState::awake;
  }

 private:
  // Sends ATA PASS-THROUGH (16) without data, and asks for the registers. The drive then reports
  // success as a recovered error.
  Result<Sense> pass_through(uint8_t opcode, const char* command) {
    constexpr uint8_t kErrorOrFault = 0x21;
    const std::array<uint8_t, 16> block{0x85, 0x06, 0x20, 0, 0, 0,    0,      0,
                                        0,    0,    0,    0, 0, 0x40, opcode, 0};
    TRY_ASSIGN(const Sense sense, run(*port_, block));
    if (!succeeded(sense) || (sense.ata && (sense.ata->status & kErrorOrFault) != 0))
      return refusal(command, sense);
    return sense;
  }

  std::unique_ptr<ScsiPort> port_;
};

class ScsiDriver final : public PowerDriver {
 public:
  explicit ScsiDriver(std::unique_ptr<ScsiPort> port) : port_(std::move(port)) {}

  std::string name() const override { return "scsi"; }

  // The standby condition is preferred, because it ends by itself on access, whereas a stopped disk
  // has to be started.
  Status standby() override {
    TRY_ASSIGN(Sense sense, start_stop(0x30));
    if (sense.key == kIllegalRequest) {
      TRY_ASSIGN(sense, start_stop(0x00));
    }
    return succeeded(sense) ? Status() : refusal("STOP UNIT", sense);
  }

  Status wake() override {
    TRY_ASSIGN(const Sense sense, start_stop(0x01));
    return succeeded(sense) ? Status() : refusal("START UNIT", sense);
  }

  Result<PowerState> state() override {
    std::array<uint8_t, 32> data{};
    const std::array<uint8_t, 6> request_sense{0x03, 0, 0, 0, data.size(), 0};
    TRY(run(*port_, request_sense, data));
    if (const std::optional<Sense> reported = parse_sense(data); reported && shows_sleep(*reported))
      return PowerState::asleep;
    const std::array<uint8_t, 6> test_unit_ready{};
    TRY_ASSIGN(const Sense sense, run(*port_, test_unit_ready));
    if (shows_sleep(sense)) return PowerState::asleep;
    if (sense.key == kNotReady && sense.code == 0x04 && sense.qualifier == 0x01)
      return PowerState::waking;
    if (!succeeded(sense)) return refusal("TEST UNIT READY", sense);
    return PowerState::awake;
  }

 private:
  static bool shows_sleep(const Sense& sense) {
    const uint8_t why = sense.qualifier;
    const bool in_standby =
        sense.code == 0x5E && (why == 0x02 || why == 0x04 || why == 0x09 || why == 0x0A);
    return in_standby || (sense.key == kNotReady && sense.code == 0x04 && why == 0x02);
  }
  // Sends START STOP UNIT. 0x30 asks for the standby condition, 0x00 stops, and 0x01 starts.
  Result<Sense> start_stop(uint8_t action) {
    return run(*port_, std::array<uint8_t, 6>{0x1B, 0, 0, 0, action, 0});
  }

  std::unique_ptr<ScsiPort> port_;
};

}  // namespace

std::optional<Sense> parse_sense(std::span<const uint8_t> bytes) {
  const auto key = [](uint8_t byte) { return static_cast<uint8_t>(byte & 0x0FU); };
  const unsigned format = bytes.empty() ? 0 : bytes[0] & 0x7EU;
  if (format == 0x70 && bytes.size() >= 14) {
    Sense sense{key(bytes[2]), bytes[12], bytes[13]};
    // "ATA pass-through information available"
    if (sense.code == 0x00 && sense.qualifier == 0x1D)
      sense.ata = {.count = bytes[6], .status = bytes[4]};
    return sense;
  }
  if (format != 0x72 || bytes.size() < 8) return std::nullopt;
  Sense sense{key(bytes[1]), bytes[2], bytes[3]};
  const size_t end = std::min<size_t>(bytes.size(), 8U + bytes[7]);
  for (size_t at = 8; at + 14 <= end; at += 2U + bytes[at + 1]) {
    if (bytes[at] == 0x09) sense.ata = {.count = bytes[at + 5], .status = bytes[at + 13]};
  }
  return sense;
}

std::unique_ptr<PowerDriver> make_ata_driver(std::unique_ptr<ScsiPort> port) {
  return std::make_unique<AtaDriver>(std::move(port));
}
std::unique_ptr<PowerDriver> make_scsi_driver(std::unique_ptr<ScsiPort> port) {
  return std::make_unique<ScsiDriver>(std::move(port));
}

}  // namespace dormouse
