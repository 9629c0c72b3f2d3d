// Power drivers that send SCSI commands, or ATA commands wrapped in SCSI commands. One thread at a
// time may use a port or a driver.
#pragma once

#include <array>

#include "cache/hdd/power_driver.h"

namespace dormouse {

// Sends commands to one disk. It is an interface so that a test can play a drive with quirks.
class ScsiPort {
 public:
  virtual ~ScsiPort() = default;
  // Returns the sense data, which is empty if the status was GOOD. Fails if the command never got
  // an answer from the disk.
  virtual Result<std::vector<uint8_t>> execute(std::span<const uint8_t> command,
                                               std::span<uint8_t> data_in) = 0;
};

// Uses SG_IO, on a read-only descriptor: closing a writable one would make udev wake the disk.
Result<std::unique_ptr<ScsiPort>> open_scsi_port(const std::string& whole_disk);

// What a drive says about the outcome of a command.
struct Sense {
  uint8_t key = 0;
  uint8_t code = 0;
  uint8_t qualifier = 0;
  struct AtaRegisters {
    uint8_t count;
    uint8_t status;
  };
  std::optional<AtaRegisters> ata;
};
// Reads the fixed or the descriptor format, and returns nothing if the bytes are in neither.
std::optional<Sense> parse_sense(std::span<const uint8_t> bytes);

std::unique_ptr<PowerDriver> make_ata_driver(std::unique_ptr<ScsiPort> port);
std::unique_ptr<PowerDriver> make_scsi_driver(std::unique_ptr<ScsiPort> port);

// The device node of the whole disk that a block device is, or is a partition of.
Result<std::string> whole_disk_of(const std::string& path);
// Asks the disk which commands it understands.
Result<std::unique_ptr<PowerDriver>> detect_driver(const std::string& whole_disk);

}  // namespace dormouse
