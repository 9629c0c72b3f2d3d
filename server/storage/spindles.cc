#include "server/storage/spindles.h"

#include "cache/hdd/scsi.h"

namespace dormouse {
namespace {

bool asks_the_drive(const VolumeConfig& volume) {
  return volume.driver != DriverChoice::none && volume.driver != DriverChoice::command;
}

Result<std::unique_ptr<PowerDriver>> open_drive(const VolumeConfig& volume,
                                                Result<std::string> whole_disk) {
  TRY_ASSIGN(const std::string disk, std::move(whole_disk));
  if (volume.driver == DriverChoice::automatic) return detect_driver(disk);
  TRY_ASSIGN(auto port, open_scsi_port(disk));
  return volume.driver == DriverChoice::ata ? make_ata_driver(std::move(port))
                                            : make_scsi_driver(std::move(port));
}

}  // namespace

Result<std::shared_ptr<Spindle>> Spindles::find(const VolumeConfig& volume) {
  Result<std::string> disk = whole_disk_of(volume.backing);
  if (!disk.ok()) return by_settings(volume, disk);
  if (const Lock lock(mutex_); by_disk_.contains(*disk)) {
    if (volume.driver == DriverChoice::command)
      by_command_.try_emplace(volume.commands.standby, by_disk_.at(*disk));
    return by_disk_.at(*disk);
  }
  TRY_ASSIGN(auto spindle, by_settings(volume, disk));
  const Lock lock(mutex_);
  return by_disk_.try_emplace(*disk, std::move(spindle)).first->second;
}

Result<std::shared_ptr<Spindle>> Spindles::for_absent_disk(const VolumeConfig& volume) {
  const Status absent = fail(Fault::io, "the disk is absent");
  if (!asks_the_drive(volume)) return by_settings(volume, absent);
  return std::make_shared<Spindle>(runtime_, nullptr, volume.sleep, absent.message());
}

Result<std::shared_ptr<Spindle>> Spindles::by_settings(const VolumeConfig& volume,
                                                       Result<std::string> disk) {
  const auto uncontrolled = [&](const std::string& why) {
    return std::make_shared<Spindle>(runtime_, nullptr, volume.sleep, why);
  };
  if (volume.driver == DriverChoice::none) return uncontrolled("volume.power.driver is \"none\"");
  if (volume.driver == DriverChoice::command) {
    const Lock lock(mutex_);
    std::shared_ptr<Spindle>& spindle = by_command_[volume.commands.standby];
    if (!spindle)
      spindle =
          std::make_shared<Spindle>(runtime_, make_command_driver(volume.commands), volume.sleep);
    return spindle;
  }
  auto driver = open_drive(volume, std::move(disk));
  if (driver.ok()) return std::make_shared<Spindle>(runtime_, std::move(*driver), volume.sleep);
  if (volume.driver == DriverChoice::automatic) return uncontrolled(driver.status().message());
  return driver.status().within("volume.power.driver");
}

void Spindles::note_reopened(const VolumeConfig& volume, const std::shared_ptr<Spindle>& spindle) {
  std::shared_ptr<Spindle> holder = spindle;
  Result<std::string> disk = whole_disk_of(volume.backing);
  if (disk.ok()) {
    const Lock lock(mutex_);
    std::erase_if(by_disk_, [&](const auto& entry) { return entry.second == spindle; });
    holder = by_disk_.try_emplace(*disk, spindle).first->second;
  }
  if (holder != spindle) {
    // Two Spindle objects stand for this disk and cannot be merged while in use, so neither may
    // stop the disk.
    for (const auto& each : {holder, spindle}) {
      each->replace_driver(nullptr, fmt::format("{} has several volumes, and came after the start; "
                                                "restart the node to let it sleep",
                                                *disk));
    }
    return;
  }
  // A spindle that is shared with another volume may use that volume's commands as its driver, and
  // those need no replacing.
  if (!asks_the_drive(volume) || spindle->report().driver == "command") return;
  auto driver = open_drive(volume, std::move(disk));
  spindle->replace_driver(driver.ok() ? std::move(*driver) : nullptr, driver.status().message());
}

void Spindles::forget_unused_by(const std::vector<const Volume*>& volumes) {
  const auto unused = [&](const auto& entry) {
    return std::none_of(volumes.begin(), volumes.end(), [&](const Volume* volume) {
      return &volume->disk.spindle() == entry.second.get();
    });
  };
  const Lock lock(mutex_);
  std::erase_if(by_disk_, unused);
  std::erase_if(by_command_, unused);
}

}  // namespace dormouse
