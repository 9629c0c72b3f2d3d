#include "server/node/volume_changer.h"

#include <fcntl.h>
#include <unistd.h>

#include <climits>

#include "server/node/config_watch.h"

namespace dormouse {

namespace {

// How long a reload waits to learn whether one disk has grown.
constexpr Duration kSizeQueryLimit = 3s;

// Returns nothing for a device that is not local. The device is opened read-only, because closing a
// writable descriptor would make udev wake the disk.
Result<std::optional<uint64_t>> local_size(Runtime& runtime, const std::string& location) {
  if (is_nbd_uri(location)) return std::nullopt;
  const auto size = std::make_shared<off_t>();
  const auto measure = [size, location] {
    const Descriptor file(::open(location.c_str(), O_RDONLY | O_CLOEXEC));
    *size = file.valid() ? lseek(file.get(), 0, SEEK_END) : -1;
    return *size >= 0 ? Status() : system_failure(errno, location);
  };
  TRY(IoThreads(runtime)
          .run(IoThreads::Kind::read, runtime.now() + kSizeQueryLimit, measure)
          .value_or(fail(Fault::timeout, "{} does not answer", location)));
  return static_cast<uint64_t>(*size);
}

// Returns the volume's disk, opened again, or null if its size has not changed.
Result<std::unique_ptr<Device>> reopen_if_resized(Runtime& runtime, DiskOpener& disks,
                                                  const Volume& volume, VolumeConfig settings) {
  TRY_ASSIGN(const std::optional<uint64_t> size, local_size(runtime, settings.backing));
  if (size == volume.disk.device_bytes()) return nullptr;
  settings.io_timeout = std::min(settings.io_timeout, kSizeQueryLimit);
  TRY_ASSIGN(VolumeSetup setup, disks.open(settings, Locking::none));
  if (setup.device->info().size_bytes == volume.disk.device_bytes()) return nullptr;
  return std::move(setup.device);
}

// The first volume is the default export. If the order changed, clients that name no export would
// get another volume.
Status check_default_export(const Config& old, const Config& fresh) {
  for (const VolumeConfig& volume : old.volumes) {
    if (fresh.find_volume(volume.name) == nullptr) continue;
    if (volume.name == fresh.volumes.front().name) break;
    return fail(Fault::refused, "volume \"{}\" is the default export, so it must stay first",
                volume.name);
  }
  return {};
}

// Fails if a new volume has the disk of a running one, as happens when a volume is renamed in the
// file. A file lock would catch this only for a local disk that is not shared.
Status check_disk_is_free(const Config& old, const Volumes& running, const VolumeConfig& settings,
                          const DeviceInfo& disk) {
  for (const Volume* volume : running.all()) {
    const VolumeConfig* known = old.find_volume(volume->name);
    if ((known != nullptr && known->backing == settings.backing) ||
        (!disk.identity.empty() && disk.identity == volume->disk.info().identity)) {
      return fail(Fault::refused,
                  R"(volume "{}" has the disk of "{}"; docs/operating.md says how to rename one)",
                  settings.name, volume->name);
    }
  }
  return {};
}

// NBD tells a client whether it may write only when it connects.
std::string describe_access_change(const VolumeConfig& volume, int connections) {
  const std::string open =
      connections <= 0
          ? ""
          : fmt::format("; those that are open ({}) {} until they connect again", connections,
                        volume.read_only ? "can still write" : "stay read-only");
  return fmt::format("\"{}\" is {} for new connections{}. ", volume.name,
                     volume.read_only ? "read-only" : "writable", open);
}

}  // namespace

Status VolumeChanger::apply(const Config& fresh, bool discard_dirty_data, std::string& done) {
  TRY(change_volumes(fresh, discard_dirty_data, done));
  apply_volume_settings(fresh, done);
  return {};
}

// A count of connections far below zero marks a volume as removed, so that no client can open it.
Status VolumeChanger::remove_volume(const Volume& volume, bool discard_dirty_data) {
  // nbdkit takes a moment to close a connection that its client has left.
  const Instant deadline = runtime_.now() + 3s;
  for (int idle = 0; !volume.connections.compare_exchange_strong(idle, INT_MIN / 2); idle = 0) {
    if (runtime_.now() > deadline)
      return fail(Fault::refused, "volume \"{}\" still has clients; detach them first",
                  volume.name);
    runtime_.sleep(10ms);
  }
  if (Status removed = engine_.admin().remove_volume(volume, discard_dirty_data); !removed.ok()) {
    volume.connections -= INT_MIN / 2;
    return removed;
  }
  Config next = *config();
  std::erase_if(next.volumes, [&](const VolumeConfig& entry) { return entry.name == volume.name; });
  config_.set(std::make_shared<const Config>(std::move(next)));
  return {};
}

Status VolumeChanger::change_volumes(const Config& fresh, bool discard_dirty_data,
                                     std::string& done) {
  const std::shared_ptr<const Config> old = config();
  TRY(check_default_export(*old, fresh));
  disks_.forget_spindles_unused_by(engine_.status().volumes().all());
  // Every disk is opened before anything changes.
  std::vector<VolumeChange> changes;
  for (const VolumeConfig& settings : fresh.volumes) {
    const Volume* volume = engine_.status().volumes().find(settings.name);
    // A volume whose addition failed half-way is known to the engine but not to the configuration.
    const VolumeConfig* known = old->find_volume(settings.name);
    if (volume != nullptr &&
        (known == nullptr || known->backing != settings.backing || known->tier != settings.tier)) {
      return fail(Fault::refused, "volume \"{}\": a new `backing` needs a restart", settings.name);
    }
    TRY_ASSIGN(VolumeChange change, volume == nullptr
                                        ? plan_addition(settings)
                                        : plan_growth(*volume, *known, settings.size_bytes, done));
    if (change) changes.push_back(std::move(change));
  }
  for (const Volume* volume : engine_.status().volumes().all()) {
    if (fresh.find_volume(volume->name) == nullptr)
      changes.push_back(plan_removal(*volume, discard_dirty_data));
  }
  if (changes.empty()) return {};
  return pair_.reconfigure([&]() -> Status {
    for (const VolumeChange& change : changes) {
      TRY_ASSIGN(const std::string sentence, change());
      done += sentence;
    }
    return {};
  });
}

Result<VolumeChanger::VolumeChange> VolumeChanger::plan_addition(const VolumeConfig& settings) {
  const std::shared_ptr<const Config> running = config();
  TRY_ASSIGN(VolumeSetup opened, disks_.open(settings, running->disk_locking()));
  TRY(check_disk_is_free(*running, engine_.status().volumes(), settings, opened.device->info()));
  return [this, setup = std::make_shared<VolumeSetup>(std::move(opened)), settings,
          shared = running->pair.shared_disks]() -> Result<std::string> {
    TRY(engine_.admin().add_volume(std::move(*setup), shared));
    Config next = *config();
    next.volumes.push_back(settings);
    config_.set(std::make_shared<const Config>(std::move(next)));
    return fmt::format("Added \"{}\". ", settings.name);
  };
}

// A volume may be smaller than its disk on purpose. So it grows only if volume.size has changed or,
// where volume.size is not set, if the disk's size has changed.
Result<VolumeChanger::VolumeChange> VolumeChanger::plan_growth(const Volume& volume,
                                                               const VolumeConfig& running,
                                                               uint64_t size_bytes,
                                                               std::string& done) {
  const auto device = std::make_shared<std::unique_ptr<Device>>();
  if (size_bytes != 0) {
    if (size_bytes == volume.size_bytes() || size_bytes == running.size_bytes) return nullptr;
    TRY(check_size_is_kept(volume.name, volume.size_bytes(), size_bytes));
    if (volume.disk.down())
      return volume.disk.health().within(fmt::format("volume \"{}\" cannot grow now", volume.name));
    TRY_ASSIGN(VolumeSetup setup, disks_.open(running, Locking::none));
    TRY(check_volume_limits(volume.name, setup.device->info(), size_bytes));
    *device = std::move(setup.device);
  } else if (!volume.disk.down()) {
    // A failure here does not fail the reload, because the disk may have just gone, and some NBD
    // servers take only one client.
    auto reopened = reopen_if_resized(runtime_, disks_, volume, running);
    if (reopened.ok()) {
      *device = std::move(*reopened);
    } else {
      done += fmt::format("Cannot tell if \"{}\" has grown: {}. ", volume.name,
                          reopened.status().message());
    }
  }
  if (*device == nullptr) return nullptr;
  return [this, &volume, device, size_bytes]() -> Result<std::string> {
    TRY(engine_.admin().grow_volume(volume, std::move(*device), size_bytes));
    return fmt::format("Grew \"{}\" to {}; clients see it when they connect again. ", volume.name,
                       format_size(volume.size_bytes()));
  };
}

VolumeChanger::VolumeChange VolumeChanger::plan_removal(const Volume& volume,
                                                        bool discard_dirty_data) {
  // Most of the dirty data is written back now, before changes of role are held up. A failure is
  // ignored here, since the removal writes back the rest and reports it.
  if (volume.disk.online() && !volume.disk.down())
    std::ignore = engine_.admin().write_through(volume);
  return [this, &volume, discard_dirty_data]() -> Result<std::string> {
    TRY(remove_volume(volume, discard_dirty_data));
    if (!discard_dirty_data) return fmt::format("Drained and removed \"{}\". ", volume.name);
    return fmt::format("Removed \"{}\", giving up whatever could not be written back. ",
                       volume.name);
  };
}

// Only the settings that take effect here are copied, so that the running configuration stays true.
void VolumeChanger::apply_volume_settings(const Config& fresh, std::string& done) {
  Config next = *config();
  std::vector<VolumeConfig> in_order;
  for (const VolumeConfig& wanted : fresh.volumes) {
    VolumeConfig& running = in_order.emplace_back(*next.find_volume(wanted.name));
    const Volume& volume = *engine_.status().volumes().find(wanted.name);
    if (std::exchange(running.read_only, wanted.read_only) != wanted.read_only)
      done += describe_access_change(wanted, volume.connections);
    if (std::exchange(running.mode, wanted.mode) != wanted.mode)
      done += fmt::format("\"{}\" is {} now. ", wanted.name, name_of(wanted.mode));
    engine_.admin().set_mode(volume, wanted.mode);
    running.size_bytes = wanted.size_bytes;
    for (const char* key : kKeysThatReloadApplies) running.settings[key] = wanted.settings.at(key);
  }
  next.volumes = std::move(in_order);
  config_.set(std::make_shared<const Config>(std::move(next)));
}

}  // namespace dormouse
