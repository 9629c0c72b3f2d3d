#include "server/check/storage_checks.h"

#include <unistd.h>

#include "server/check/start_checks.h"

namespace dormouse {
namespace {

Result<std::string> describe_cache(const Config& config, Result<std::unique_ptr<Device>> device,
                                   bool& formatted) {
  // A file that does not exist yet is the only failure that `dormouse format` cures.
  if (!device.ok() &&
      (!may_be_created(config.cache_device) || access(config.cache_device.c_str(), F_OK) == 0))
    return device.status();
  if (!device.ok()) TRY(check_cache_may_be_missing(config));
  Result<Superblock> superblock = device.ok() ? inspect_superblock(**device) : device.status();
  if (!superblock.ok() && !superblock.status().is(Fault::invalid)) return superblock.status();
  formatted = superblock.ok();
  const uint64_t size =
      config.format.size_bytes != 0 ? config.format.size_bytes : kDefaultCacheFileBytes;
  TRY_ASSIGN(const Geometry geometry,
             superblock.ok() ? superblock->geometry
                             : plan_cache(device.ok() ? (*device)->info()
                                                      : DeviceInfo{config.cache_device, "", size},
                                          config.format));
  TRY(check_memory(config, geometry));
  // This is only a warning, since a new node is checked before it is formatted.
  if (!superblock.ok() && !config.pair.volatile_cache)
    CheckReport::warning("cache", "the node cannot start yet: " + superblock.status().message());
  return fmt::format("{}; the node will use up to {} of memory",
                     format_size(geometry.total_bytes()),
                     format_size(predict_memory(config, geometry)));
}

Result<std::string> describe_disk(const VolumeConfig& volume, const VolumeSetup& setup) {
  TRY(setup.absence.within(fmt::format("volume.backing of \"{}\"", volume.name)));
  TRY(check_volume_limits(volume.name, setup.device->info(), volume.size_bytes));
  const Status power = setup.spindle->test_driver();
  if (!power.ok() && setup.spindle->controlled())
    return power.within(fmt::format("\"{}\": check volume.power", volume.name));
  if (!power.ok())
    CheckReport::warning(
        "power",
        fmt::format(
            "\"{}\" will never sleep: {}; set volume.power.standby_command if you have a way",
            volume.name, power.message()));
  return fmt::format("\"{}\", {}, power control: {}", volume.name,
                     format_size(setup.device->info().size_bytes), setup.spindle->report().driver);
}

}  // namespace

bool check_cache(const Config& config, Result<std::unique_ptr<Device>> device,
                 CheckReport& report) {
  bool formatted = false;
  const Result<std::string> description = describe_cache(config, std::move(device), formatted);
  report.add("cache", description);
  return description.ok() && formatted;
}

std::optional<VolumeSetup> check_volume(const Config& config, DiskOpener& disks,
                                        const VolumeConfig& volume, CheckReport& report) {
  Result<VolumeSetup> setup =
      disks.open(volume, config.disk_locking(), DiskOpener::IfAbsent::go_on);
  report.add("volume", setup.ok() ? describe_disk(volume, *setup) : setup.status());
  return setup.ok() ? std::optional(std::move(*setup)) : std::nullopt;
}

void check_storage(Runtime& runtime, const Config& config, CheckReport& report) {
  const bool cache_is_usable = check_cache(config, open_cache_device(config), report);
  DiskOpener disks(runtime);
  std::vector<VolumeSetup> setups;
  for (const VolumeConfig& volume : config.volumes) {
    if (auto setup = check_volume(config, disks, volume, report))
      setups.push_back(std::move(*setup));
  }
  if (cache_is_usable && setups.size() == config.volumes.size()) {
    report.confirm("recovery", rehearse_recovery(runtime, config, std::move(setups)),
                   "the cache can be read, and belongs to the disks that are there");
  }
}

}  // namespace dormouse
