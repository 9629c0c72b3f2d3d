// Bringing a running node's volumes into line with its configuration file.
#include <fcntl.h>
#include <unistd.h>

#include <climits>

#include "server/node/node.h"

namespace dormouse {

namespace {

// 0 if it is not a local device.
uint64_t local_size(const std::string& location) {
  const Descriptor file(::open(location.c_str(), O_RDONLY | O_CLOEXEC));
  return static_cast<uint64_t>(std::max<off_t>(lseek(file.get(), 0, SEEK_END), 0));
}

// Clients that name no export would get another volume, and only after the next start.
Status check_default_export(const Config& old, const Config& fresh) {
  for (const VolumeConfig& volume : old.volumes) {
    if (fresh.find_volume(volume.name) == nullptr) continue;
    if (volume.name == fresh.volumes.front().name) break;
    return fail(Fault::refused, "volume \"{}\" is the default export, so it must stay first",
                volume.name);
  }
  return {};
}

// As after a renaming. Only a local disk that is not shared has a lock against this.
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

}  // namespace

Status Node::remove_volume(Volume& volume) {
  // nbdkit takes a moment to close a connection that its client has left.
  const Instant deadline = runtime_.now() + 3s;
  for (int idle = 0; !volume.connections.compare_exchange_strong(idle, INT_MIN / 2); idle = 0) {
    if (runtime_.now() > deadline)
      return fail(Fault::refused, "volume \"{}\" still has clients; detach them first",
                  volume.name);
    runtime_.sleep(10ms);
  }
  if (Status removed = engine().remove_volume(volume); !removed.ok()) {
    volume.connections -= INT_MIN / 2;
    return removed;
  }
  Config next = *config();
  std::erase_if(next.volumes, [&](const VolumeConfig& entry) { return entry.name == volume.name; });
  config_.set(std::make_shared<const Config>(std::move(next)));
  return {};
}

void Node::publish_volume(const VolumeConfig& settings) {
  Config next = *config();
  const auto same_name = [&](const VolumeConfig& entry) { return entry.name == settings.name; };
  if (next.find_volume(settings.name) == nullptr) next.volumes.push_back(settings);
  std::replace_if(next.volumes.begin(), next.volumes.end(), same_name, settings);
  config_.set(std::make_shared<const Config>(std::move(next)));
}

Result<std::string> Node::reload() {
  const IoGuard guard(reload_lock_);
  const std::shared_ptr<const Config> old = config();
  TRY_ASSIGN(const Config fresh, load_config(old->path));
  TRY(check_default_export(*old, fresh));
  const bool shared = old->pair.shared_disks;
  std::string done;

  disks_.forget_spindles_unused_by(engine().volumes().all());
  // Every disk is opened before anything changes.
  std::vector<std::function<Status()>> changes;
  for (const VolumeConfig& settings : fresh.volumes) {
    Volume* volume = engine().volumes().find(settings.name);
    // The engine alone knows a volume whose adding failed half-way.
    const VolumeConfig* known = old->find_volume(settings.name);
    if (volume != nullptr &&
        (known == nullptr || known->backing != settings.backing || known->tier != settings.tier)) {
      return fail(Fault::refused, "volume \"{}\": a new `backing` needs a restart", settings.name);
    }
    // Closing a writable descriptor would make udev wake the disk.
    if (volume != nullptr && local_size(settings.backing) == volume->size_bytes()) continue;
    auto opened = disks_.open(settings, volume != nullptr ? Locking::none : old->disk_locking());
    // Some servers take only one client.
    if (!opened.ok() && volume != nullptr && is_nbd_uri(settings.backing)) {
      done += fmt::format("Cannot tell if \"{}\" has grown: {}. ", settings.name,
                          opened.status().message());
      continue;
    }
    TRY(opened);
    const auto setup = std::make_shared<VolumeSetup>(std::move(*opened));
    if (volume == nullptr) {
      TRY(check_disk_is_free(*old, engine().volumes(), settings, setup->device->info()));
      changes.emplace_back([this, setup, shared, &settings, &done] {
        TRY(engine().add_volume(std::move(*setup), shared));
        publish_volume(settings);
        done += fmt::format("Added \"{}\". ", settings.name);
        return Status();
      });
    } else if (setup->device->info().size_bytes != volume->size_bytes()) {
      changes.emplace_back([this, setup, volume, &done] {
        TRY(engine().grow_volume(*volume, std::move(setup->device)));
        done += fmt::format("Grew \"{}\" to {}; clients see it when they connect again. ",
                            volume->name, format_size(volume->size_bytes()));
        return Status();
      });
    }
  }
  for (Volume* volume : engine().volumes().all()) {
    if (fresh.find_volume(volume->name) != nullptr) continue;
    // Most of the work, before the role is held still for the rest.
    if (volume->disk.online()) TRY(engine().write_through(*volume));
    changes.emplace_back([this, volume, &done] {
      TRY(remove_volume(*volume));
      done += fmt::format("Drained and removed \"{}\". ", volume->name);
      return Status();
    });
  }
  const auto apply_all = [&] {
    for (const auto& change : changes) TRY(change());
    return Status();
  };
  if (const Status applied = changes.empty() ? Status() : pair().reconfigure(apply_all);
      !applied.ok())
    return done.empty() ? applied : applied.within(done + "Then");

  for (const VolumeConfig& settings : fresh.volumes) {
    if (config()->find_volume(settings.name)->read_only != settings.read_only)
      done += fmt::format("\"{}\" is {} for new connections. ", settings.name,
                          settings.read_only ? "read-only" : "writable");
    publish_volume(settings);
    if (engine().volumes().find(settings.name)->mode.exchange(settings.mode) == settings.mode)
      continue;
    done += fmt::format("\"{}\" is {} now. ", settings.name, name_of(settings.mode));
  }
  Config in_order = *config();
  in_order.volumes = fresh.volumes;
  config_.set(std::make_shared<const Config>(std::move(in_order)));
  return (done.empty() ? "No volume has changed. " : done) +
         "Other settings take effect at the next start.";
}

}  // namespace dormouse
