#include "tests/simulation/saboteur.h"

namespace dormouse::testing {

void Saboteur::strike() {
  // Half the faults wait for a write or a message, and so land in the middle of something.
  if (chance(random_, 50)) return fault();
  const auto count_down = [this, left = std::make_shared<uint64_t>(pick(random_, 1, 25))] {
    if (armed_ && --*left == 0) {
      armed_ = false;
      fault();
    }
  };
  armed_ = true;
  cluster_.on_device_change = [count_down](size_t) { count_down(); };
  cluster_.network.on_send = count_down;
}

void Saboteur::do_a_chore() {
  const size_t node = random_() % cluster_.size();
  const uint64_t kind = random_() % 6;
  const auto mode = static_cast<WriteMode>(chance(random_, 50) ? 0 : pick(random_, 1, 3));
  const auto volume = static_cast<VolumeId>(random_() % cluster_.options.volume_bytes.size());
  cluster_.note(fmt::format("chore {} on node {}", kind, node));
  if (kind >= 4) {
    backups_.at(node) = cluster_.back_up(node, chance(random_, 30));
    etcd_backup_ = cluster_.etcd.back_up();
    return;
  }
  const auto chore = [=](Cluster::Life& life) {
    if (kind == 0) return life.pair->drain();
    if (kind == 1) return life.engine->admin().sleep_disks();
    if (kind == 2) return life.engine->admin().wake_disks();
    life.engine->components().store->volumes.numbered(volume).mode = mode;
    return Status();
  };
  in_background([=, this] { return cluster_.call(node, chore); });
}

void Saboteur::heal(bool everything) {
  const auto now = [&] { return everything || chance(random_, 45); };
  armed_ &= !everything;
  for (size_t node = 0; node < cluster_.size(); ++node) {
    if (now()) cluster_.machine(node).ssd->faults.set({});
    if (now()) cluster_.machine(node).disk_faults.clear();
    // A service manager would restart a node whose start had failed for lack of space.
    const auto& life = cluster_.machine(node).life;
    if (life && life->started && life->started->is(Fault::no_space)) cluster_.kill(node);
    if (now()) cluster_.set_paused(node, false);
    if (now()) cluster_.network.mute(node, false);
    if (now()) cluster_.network.bar_dialing(node, false);
    if (now()) cluster_.etcd.reachable.at(node) = true;
    if (now()) cluster_.boot(node);
  }
  if (now()) cluster_.etcd.unreliable = cluster_.etcd.full = false;
  if (now()) cluster_.etcd.delay = {};
  if (now()) cluster_.fence_works = true;
  if (everything) operators_.clear();
}

Status Saboteur::recover() {
  Status recovered;
  // A fence or a stop that was under way may still take a node down.
  for (int attempt = 0; attempt < 60 && (attempt == 0 || !recovered.ok()); ++attempt) {
    heal(true);
    recovered = cluster_.await_active(cluster_.options.paired, 1s).status();
    for (size_t node = 0; node < cluster_.size(); ++node) {
      // A restored node cannot always tell that it has not served since, and asks the operator.
      const std::optional<PairStatus> status = cluster_.status(node);
      if (!status || status->role != Role::active ||
          status->peer_problem.find("may have served since") == std::string::npos)
        continue;
      std::ignore = cluster_.call(
          node, [](Cluster::Life& life) { return life.pair->promote({.overwrite_peer = true}); });
    }
  }
  return recovered;
}

Status Saboteur::await_disks() {
  const auto all_work = [this] {
    for (size_t node = 0; node < cluster_.size(); ++node) {
      // A node finds out that a disk has been unplugged only when it uses it.
      const auto try_disks = [](Cluster::Life& life) {
        const Status woken = life.engine->admin().wake_disks();
        return life.engine->status().problems().empty() && !woken.is(Fault::io)
                   ? Status()
                   : fail(Fault::io, "not yet");
      };
      if (!cluster_.call(node, try_disks).ok()) return false;
    }
    return true;
  };
  for (int attempt = 0; attempt < 120; ++attempt) {
    TRY(recover());
    if (all_work()) return {};
    cluster_.runtime.sleep(500ms);
  }
  return fail(Fault::timeout, "a disk that is back is still not in use");
}

void Saboteur::in_background(std::function<Status()> command) {
  operators_.push_back(cluster_.runtime.spawn(
      "operator", [command = std::move(command)] { std::ignore = command(); }));
}

void Saboteur::cut_power(size_t node) {
  // With flush = "mirror" nothing is promised once both memories are gone.
  cluster_.options.flush_to_media ? cluster_.cut_power(node) : cluster_.kill(node);
}

void Saboteur::fail_a_disk(size_t node) {
  const size_t volume = random_() % cluster_.options.volume_bytes.size();
  cluster_.fail_disk(node, volume,
                     chance(random_, 50) ? Cluster::DiskFault::absent : Cluster::DiskFault::hung);
}

void Saboteur::fault() {
  const size_t node = random_() % cluster_.size();
  const size_t other = cluster_.size() - 1 - node;
  const uint64_t kind = random_() % 20;
  cluster_.note(fmt::format("fault {} on node {}", kind, node));
  switch (kind) {
    case 0:
    case 1:
      return cluster_.kill(node);
    case 2:
      return cut_power(node);
    case 3:
      cut_power(node);
      return cut_power(other);
    case 4:
      return cluster_.set_paused(node, true);
    case 5:
      return cluster_.network.mute(node, true);
    case 6:  // cut off from everything
      cluster_.etcd.reachable.at(node) = false;
      [[fallthrough]];
    case 7:
      cluster_.network.mute(0, true);
      return cluster_.network.mute(1, true);
    case 8:
      return cluster_.network.bar_dialing(node, true);
    case 9:
      cluster_.etcd.reachable = {chance(random_, 30), chance(random_, 30)};
      return cluster_.network.reset_one_connection(random_);
    case 10:
      cluster_.etcd.unreliable = true;
      cluster_.fence_works = false;
      [[fallthrough]];
    case 11:
      return cluster_.network.reset_one_connection(random_);
    case 12:
      return in_background([this, node] {
        return cluster_.call(node, [](Cluster::Life& life) { return life.pair->switchover(); });
      });
    case 13:
      return cluster_.machine(node).ssd->faults.set([](Medium::Access access, Range) {
        return access == Medium::Access::write ? fail(Fault::no_space, "full") : Status();
      });
    case 14:
      in_background([this, other] { return cluster_.stop(other); });
      [[fallthrough]];
    case 15:
      return in_background([this, node] { return cluster_.stop(node); });
    case 16:
      cluster_.etcd.delay = std::chrono::milliseconds(pick(random_, 100, 1200));
      cluster_.etcd.full = chance(random_, 20);
      return cluster_.kill(node);
    case 17:
      cluster_.kill(node);
      [[fallthrough]];
    default:
      return fail_a_disk(node);
  }
}

void Saboteur::travel_in_time() {
  if (!cluster_.options.paired || cluster_.etcd.split) return;
  const uint64_t kind = random_() % 4;
  if (kind == 0) return boot_clone();
  kind == 1 && cluster_.options.etcd ? restore_etcd() : restore_node();
}

// Returns true if no fault is in progress, the pair is in sync, and etcd's record says so.
bool Saboteur::calm_down() {
  if (!await_disks().ok()) return false;
  cluster_.runtime.sleep(cluster_.etcd.time_until_quiet() + 2500ms);
  return cluster_.await_active(true, 1ms).ok();
}

void Saboteur::restore_node() {
  const size_t node = random_() % 2;
  std::optional<Cluster::Backup>& backup = backups_.at(node);
  if (!backup) backup = cluster_.back_up(node, chance(random_, 30));
  if (!calm_down()) return;
  // Sometimes the backup is only a moment old.
  if (chance(random_, 25)) {
    backup = cluster_.back_up(node, chance(random_, 50));
    cluster_.runtime.sleep(std::chrono::milliseconds(pick(random_, 0, 400)));
  }
  cluster_.restore(node, *backup);
  const bool etcd_alone_can_tell = cluster_.options.etcd && chance(random_, 30);
  for (const size_t each : {0U, 1U}) cluster_.network.mute(each, etcd_alone_can_tell);
  cluster_.runtime.sleep(std::chrono::milliseconds(pick(random_, 0, 2000)));
  // The node is booted repeatedly, since its peer's fence may switch it off again.
  for (int tenths = 0; tenths < 30; ++tenths) {
    cluster_.boot(node);
    cluster_.runtime.sleep(100ms);
  }
}

void Saboteur::boot_clone() {
  if (!calm_down()) return;
  const size_t node = random_() % 2;
  const std::optional<Cluster::Backup>& old = backups_.at(node);
  cluster_.boot_clone(node, old && chance(random_, 50) ? *old : cluster_.back_up(node, false));
  cluster_.runtime.sleep(std::chrono::milliseconds(pick(random_, 50, 5000)));
  cluster_.kill(Cluster::kClone);
  // What the clone said must not count when the nodes next have to decide.
  cluster_.runtime.sleep(std::chrono::milliseconds(pick(random_, 0, 500)));
  for (const size_t each : {0U, 1U}) cluster_.network.mute(each, true);
}

// The node that is out of date may be down, cut off or starting.
void Saboteur::restore_etcd() {
  armed_ = false;
  cluster_.etcd.reachable = {false, false};
  cluster_.etcd.unreliable = cluster_.etcd.full = false;
  cluster_.runtime.sleep(2s + 2 * cluster_.etcd.delay);
  for (const size_t node : {0U, 1U}) {
    const std::optional<PairStatus> status = cluster_.status(node);
    if (!status || status->role != Role::active || cluster_.machine(node).life->stopping) continue;
    // A node that has been replaced without knowing it would not correct the restored record.
    if (status->epoch < cluster_.etcd.back_up().front().record.membership().epoch()) continue;
    cluster_.note("restore etcd");
    cluster_.etcd.restore(etcd_backup_);
    cluster_.set_paused(node, false);
    cluster_.machine(node).ssd->faults.set({});
    if (chance(random_, 50)) cluster_.boot(1 - node);
    break;
  }
  cluster_.etcd.reachable = {true, true};
  cluster_.runtime.sleep(3s + 4 * cluster_.etcd.delay);
}

}  // namespace dormouse::testing
