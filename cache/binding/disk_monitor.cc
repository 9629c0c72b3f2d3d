#include "cache/binding/disk_monitor.h"

#include "cache/binding/binding.h"

namespace dormouse {
namespace {
// A hung disk is checked this often, to see whether its request has returned.
constexpr Duration kWatchInterval = 500ms;
// The wrong disk is checked seldom, because each check may keep it spinning.
constexpr Duration kWrongDiskInterval = 20s;
}  // namespace

DiskMonitor::DiskMonitor(Store& store, bool shared_disks, std::function<void()> on_recovery)
    : store_(store),
      shared_disks_(shared_disks),
      on_recovery_(std::move(on_recovery)),
      tasks_(store.runtime, "dm-reopen", [this] { wake(); }),
      worker_(store.runtime) {}

void DiskMonitor::start() {
  worker_.start("dm-monitor", [this] { return step(); });
}

void DiskMonitor::stop() {
  worker_.stop();
  tasks_.join();
}

Duration DiskMonitor::step() {
  Duration rest = 1h;
  for (Volume* volume : store_.volumes.all()) {
    if (store_.stopping || tasks_.busy(volume->id)) continue;
    Watch& watch = watches_.at(volume->id);
    if (watch.volume != volume) watch = {.volume = volume};
    log_change(*volume, watch);
    const Duration left = watch.retry_at - store_.runtime.now();
    if (watch.logged == Disk::State::hung) {
      rest = std::min(rest, kWatchInterval);
    } else if (watch.logged == Disk::State::working) {
      if (volume->disk.take_probe_request())
        tasks_.start(volume->id, [this, volume, &watch] { probe(*volume, watch); });
    } else if (left > 0s) {
      rest = std::min(rest, left);
    } else {
      tasks_.start(volume->id, [this, volume, &watch] { try_to_recover(*volume, watch); });
    }
  }
  return rest;
}

void DiskMonitor::log_change(const Volume& volume, Watch& watch) {
  const Disk::State state = volume.disk.state();
  if (std::exchange(watch.logged, state) == state) return;
  if (state == Disk::State::working) {
    store_.runtime.info("volume \"{}\": {} works again", volume.name, volume.disk.info().name);
    on_recovery_();
  } else {
    store_.runtime.warn("volume \"{}\" is without its disk: {}", volume.name,
                        volume.disk.health().message());
  }
}

// One bad sector is not a failed disk, so the disk is marked down only if no sector of the probe
// can be read.
void DiskMonitor::probe(Volume& volume, Watch& watch) {
  if (!volume.disk.online()) return;
  const Status probed = volume.disk.probe();
  if (probed.ok() || probed.is(Fault::timeout) || store_.stopping) return;
  volume.disk.mark_down(Disk::State::unreadable, probed);
  watch.retry_at = store_.runtime.now() + watch.backoff.next();
}

void DiskMonitor::try_to_recover(Volume& volume, Watch& watch) {
  Disk& disk = volume.disk;
  // A standby leaves a shared disk alone, unless it has seen it fail.
  const bool must_read = disk.online() || disk.state() == Disk::State::unreadable;
  Disk::State state = Disk::State::absent;
  Status outcome = disk.can_reopen() ? disk.reopen() : Status();
  if (outcome.ok() && disk.device_bytes() == 0 && !disk.can_reopen()) outcome = disk.health();
  if (outcome.ok()) {
    outcome = bind_returned_disk(store_, volume, shared_disks_);
    if (outcome.ok() && shared_disks_ && must_read) outcome = disk.probe();
    state = outcome.is(Fault::refused) ? Disk::State::wrong : Disk::State::unreadable;
  }
  if (store_.stopping) return;
  if (outcome.ok()) {
    watch.backoff.reset();
    return disk.mark_up();
  }
  disk.mark_down(state, outcome);
  watch.retry_at = store_.runtime.now() +
                   (state == Disk::State::wrong ? kWrongDiskInterval : watch.backoff.next());
}

}  // namespace dormouse
