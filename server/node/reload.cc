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

Status Node::remove_volume(Volume& volume, bool /*discard_dirty_data*/) {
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

Result<std::string> Node::reload(bool discard_dirty_data) {
  const IoGuard guard(reload_lock_);
  std::string done;
  // Neither waits for the other: a typo must not hold up a renewed certificate.
  Result<std::string> credentials = front_end_.reload_credentials();
  if (credentials.ok() && !credentials->empty())
    done += *credentials + (credentials->ends_with('.') ? " " : ". ");
  if (hooks_.retry()) done += "Running the hook that failed again. ";
  Status outcome = reload_file(discard_dirty_data, done);
  if (!credentials.ok()) {
    const Status& failure = credentials.status();
    outcome = outcome.ok()
                  ? failure
                  : fail(failure.fault(), "{}; and {}", outcome.message(), failure.message());
  }
  config_watch_.note_reload(*config(), outcome, credentials.ok());
  refresh_problems();
  if (outcome.ok()) return trimmed(done);
  return done.empty() ? outcome : outcome.within(done + "But the reload failed");
}

Status Node::reload_file(bool discard_dirty_data, std::string& done) {
  TRY_ASSIGN(const Config fresh, load_config(config()->path));
  const size_t said_before = done.size();
  Status outcome = change_volumes(fresh, discard_dirty_data, done);
  if (outcome.ok()) apply_volume_settings(fresh, done);
  if (outcome.ok() && done.size() == said_before) done += "No volume has changed. ";

  const std::shared_ptr<const Config> running = config();
  std::vector<std::string> pending = settings_needing_restart(*running, fresh);
  Result<Credentials> credentials = read_credentials(fresh);
  if (credentials.ok() && running->pair.paired && fresh.pair.paired &&
      credentials->secret != running->pair.credentials.secret)
    pending.emplace_back("the secret in pair.secret_file");
  if (const std::string clause = config_watch_.note_pending(pending); !clause.empty())
    done += fmt::format("Changed, but {}. ", clause);
  return outcome;
}

Status Node::change_volumes(const Config& fresh, bool discard_dirty_data, std::string& done) {
  const std::shared_ptr<const Config> old = config();
  TRY(check_default_export(*old, fresh));
  const bool shared = old->pair.shared_disks;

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
    changes.emplace_back([this, volume, discard_dirty_data, &done] {
      TRY(remove_volume(*volume, discard_dirty_data));
      done += fmt::format("Drained and removed \"{}\". ", volume->name);
      return Status();
    });
  }
  const auto apply_all = [&] {
    for (const auto& change : changes) TRY(change());
    return Status();
  };
  return changes.empty() ? Status() : pair().reconfigure(apply_all);
}

// Only what is put in force here is copied, so that the running configuration stays true.
void Node::apply_volume_settings(const Config& fresh, std::string& done) {
  Config next = *config();
  std::vector<VolumeConfig> in_order;
  for (const VolumeConfig& wanted : fresh.volumes) {
    VolumeConfig& running = in_order.emplace_back(*next.find_volume(wanted.name));
    Volume& volume = *engine().volumes().find(wanted.name);
    if (std::exchange(running.read_only, wanted.read_only) != wanted.read_only)
      done += describe_access_change(wanted, volume.connections);
    if (std::exchange(running.mode, wanted.mode) != wanted.mode)
      done += fmt::format("\"{}\" is {} now. ", wanted.name, name_of(wanted.mode));
    volume.mode = wanted.mode;
    for (const char* key : {"volume.read_only", "volume.mode"})
      running.settings[key] = wanted.settings.at(key);
  }
  next.volumes = std::move(in_order);
  config_.set(std::make_shared<const Config>(std::move(next)));
}

}  // namespace dormouse
