#include "tests/support/cluster.h"

#include "tests/support/completion.h"

#include "replication/role/topology.h"

namespace dormouse::testing {
namespace {

Status down() { return fail(Fault::not_serving, "the node is down"); }

std::string ring_contents(const Cluster::Life& life) {
  return {reinterpret_cast<const char*>(life.ring.span().data()), life.ring.size()};
}

peer::PairState state_in(const Superblock& superblock) {
  peer::PairState state;
  state.ParseFromString(superblock.pair_state);
  return state;
}

}  // namespace

Cluster::Cluster(Scheduler& scheduler, Runtime& host, Options cluster_options)
    : options(std::move(cluster_options)),
      runtime(host),
      network(host),
      etcd(host),
      scheduler_(scheduler) {
  for (size_t index = 0; index < size(); ++index) {
    machine(index).identity = index;
    machine(index).ssd = std::make_unique<Medium>(
        DeviceInfo{"ssd", "", options.format.size_bytes, options.ssd_sector_bytes});
    for (const uint64_t bytes : options.volume_bytes) {
      const std::string name = fmt::format("disk {}.{}", index, machine(index).disks.size());
      machine(index).disks.push_back(
          std::make_shared<Medium>(DeviceInfo{name, name, bytes, options.hdd_sector_bytes, true}));
    }
  }
  if (options.shared_disks) machine(1).disks = machine(0).disks;
  oracle.allows_mixed_sectors = options.shared_disks;
}

Cluster::~Cluster() {
  on_device_change = {};
  network.on_send = {};
  for (size_t index = 0; index < machines_.size(); ++index) kill(index);
  undertakers_.clear();
}

void Cluster::note(const std::string& event) const {
  if (options.verbose) fmt::print("{:10.4f} {}\n", seconds(runtime.now() - Instant(1h)), event);
}

Medium::Hook Cluster::hook_for(size_t index, const Life& life, bool is_disk) {
  return [this, index, &life, is_disk](Medium::Access access, Range) -> Status {
    if (life.alive && access != Medium::Access::read && on_device_change) on_device_change(index);
    if (!life.alive) return fail(Fault::io, "the process is gone");
    if (is_disk && options.shared_disks && access == Medium::Access::write) {
      const uint64_t epoch = life.pair->status().epoch;
      if (epoch < newest_disk_epoch_)
        split_brain_ =
            fail(Fault::invalid, "two writers: node {} wrote the shared disk in old epoch {}",
                 index, epoch);
      newest_disk_epoch_ = std::max(newest_disk_epoch_, epoch);
    }
    return {};
  };
}

Result<std::unique_ptr<Device>> Cluster::open_disk(size_t index, size_t volume, Runtime& process,
                                                   const Life& life) {
  Machine& host = machine(index);
  const auto suffers = [&host, volume](DiskFault fault) {
    return host.disk_faults.contains(volume) && host.disk_faults.at(volume) == fault;
  };
  if (suffers(DiskFault::absent)) return fail(Fault::io, "there is no such disk");
  const auto hook = [=, &host, &process, &life, unpluggings = host.unpluggings[volume],
                     usual = hook_for(index, life, life.process != nullptr)](Medium::Access access,
                                                                             Range range) {
    while (life.alive && suffers(DiskFault::hung)) process.sleep(50ms);
    TRY(usual(access, range));
    return host.unpluggings[volume] == unpluggings ? Status() : fail(Fault::io, "unplugged");
  };
  return host.disks.at(volume)->open(process, options.hdd_latency, hook);
}

std::vector<VolumeSetup> Cluster::open_disks(size_t index, Runtime& process, const Life& life) {
  std::vector<VolumeSetup> setups;
  for (size_t volume = 0; volume < machine(index).disks.size(); ++volume) {
    VolumeSetup& setup = setups.emplace_back();
    setup.name = fmt::format("v{}", volume);
    setup.spindle = options.make_spindle
                        ? options.make_spindle(process)
                        : std::make_shared<Spindle>(process, nullptr, SleepSettings());
    setup.mode = options.mode;
    setup.io_timeout = options.io_timeout;
    setup.location = machine(index).disks[volume]->info.name;
    setup.reopen = [=, this, &process, &life] { return open_disk(index, volume, process, life); };
    Result<std::unique_ptr<Device>> device = setup.reopen();
    setup.absence = device.status();
    if (device.ok()) setup.device = std::move(*device);
  }
  return setups;
}

Status Cluster::format(size_t index, FormatOptions format_options) {
  // Stands in for a node, so that a power cut can strike it.
  const auto life = machine(index).life = std::make_shared<Life>();
  life->ring = Buffer::zeroed(kMinRingBytes);
  copy_bytes(life->ring.span(), text_bytes(machine(index).ring));
  const Medium::Hook hook = hook_for(index, *life, false);
  const auto geometry =
      format_cache(runtime, machine(index).ssd->open(runtime, options.ssd_latency, hook),
                   life->ring.span(), open_disks(index, runtime, *life), format_options);
  machine(index).life.reset();
  return geometry.status();
}

void Cluster::set_up() {
  for (size_t index = 0; index < size(); ++index)
    CHECK(format(index, options.format).ok() && start(index).ok());
  if (options.paired)
    CHECK(call(0, [](Life& life) { return life.pair->promote({.initial = true}); }).ok());
  CHECK(await_active(options.paired).ok());
}

Status Cluster::open_node(size_t index, Life& life) {
  Runtime& process = *life.process;
  const size_t identity = machine(index).identity;
  const PairSettings settings{.node_name = std::to_string(identity),
                              .paired = options.paired,
                              .listen = {"", static_cast<uint16_t>(index)},
                              .peer = {"", static_cast<uint16_t>(1 - identity)},
                              .credentials = {"secret"},
                              .flush_to_media = options.flush_to_media,
                              .shared_disks = options.shared_disks,
                              .generation_interval = options.generation_interval,
                              .resync_bytes_per_second = options.resync_bytes_per_second};
  TRY_ASSIGN(const bool shared,
             disks_are_shared(stored_superblock(index).value_or(Superblock()), settings));
  const EngineOptions engine_options{options.memory_bytes, {.shared = shared}};
  TRY_ASSIGN(life.engine,
             Engine::open(process,
                          machine(index).ssd->open(process, options.ssd_latency,
                                                   hook_for(index, life, false)),
                          life.ring.span(), open_disks(index, process, life), engine_options));
  const auto fence = [this, identity, &life]() -> Status {
    life.process->sleep(20ms);
    if (!fence_works || !life.alive) return fail(Fault::io, "the power switch does not answer");
    cut_power(1 - identity);
    return {};
  };
  const auto on_role = [this, index, &life](bool serving) {
    if (serving && index == kClone && life.alive)
      split_brain_ = fail(Fault::invalid, "two writers: a clone has begun to serve");
  };
  TRY_ASSIGN(life.pair, Pair::open({process, life.engine->replication(), *life.network, rdma_,
                                    life.arbiter.get(), settings, fence},
                                   on_role));
  if (life.alive) machine(index).unstarted_since_power_cut = false;
  life.engine->start();
  life.pair->start();
  return {};
}

void Cluster::boot(size_t index) {
  if (machine(index).life) return;
  note(fmt::format("boot {}", index));
  const auto life = machine(index).life = std::make_shared<Life>();
  life->process = scheduler_.make_process(
      [this, index, &alive = life->alive](Severity, const std::string& message) {
        if (alive) note(fmt::format("  node {}: {}", index, message));
      });
  life->network = network.attach(index);
  if (options.paired && options.etcd)
    life->arbiter = etcd.client(*life->process, machine(index).identity,
                                [&alive = life->alive] { return alive; });
  life->ring = Buffer::zeroed(kMinRingBytes);
  copy_bytes(life->ring.span(), text_bytes(machine(index).ring));

  // A dead process cannot reach anything, so its objects can be taken down at leisure.
  undertakers_.push_back(runtime.spawn("undertaker", [this, index, life] {
    life->process->spawn("boot", [&] { life->started = open_node(index, *life); });
    if (!life->started->ok() && life->alive)
      note(fmt::format("node {} cannot start: {}", index, life->started->message()));
    while (life->alive) runtime.sleep(200ms);
    if (life->engine) life->engine->abort();
    if (life->pair) life->pair->abort();
    while (life->calls > 0) runtime.sleep(10ms);
    life->pair.reset();
    life->engine.reset();
  }));
}

Status Cluster::start(size_t index) {
  boot(index);
  const std::shared_ptr<Life> life = machine(index).life;
  while (!life->started) runtime.sleep(1ms);
  if (!life->alive) return down();
  if (!life->started->ok()) kill(index);
  return *life->started;
}

void Cluster::end_life(size_t index, bool silently) {
  const std::shared_ptr<Life> life = std::move(machine(index).life);
  if (!life) return;
  life->alive = false;
  machine(index).ring = ring_contents(*life);
  if (!life->process) return;
  life->network->die(silently);
  life->process->set_paused(false);
}

void Cluster::kill(size_t index) {
  if (machine(index).life) note(fmt::format("kill {}", index));
  end_life(index, false);
}

Status Cluster::stop(size_t index) {
  note(fmt::format("stop {}", index));
  return call(index, [&](Life& life) {
    if (std::exchange(life.stopping, true)) return Status();
    life.pair->leave();
    Status closed = life.engine->close();
    if (!life.alive) return down();
    end_life(index, false);
    if (closed.ok()) machine(index).ring.clear();
    return closed;
  });
}

std::optional<Superblock> Cluster::stored_superblock(size_t index) {
  std::vector<CopyRepair> repairs;
  const Medium::Hook faults = machine(index).ssd->faults.exchange({});
  Result<Superblock> superblock = read_superblock(*machine(index).ssd->open(runtime), repairs);
  machine(index).ssd->faults.set(faults);
  return superblock.ok() ? std::optional(*superblock) : std::nullopt;
}

// The promise covers unflushed writes only while the other node is in sync and has its memory.
bool Cluster::only_copy_of_unflushed(size_t index) {
  if (!options.paired) return true;
  const std::optional<Superblock> own = stored_superblock(index);
  const std::optional<Superblock> other = stored_superblock(1 - index);
  if (!own || !other) return true;
  const peer::PairState ours = state_in(*own);
  const peer::PairState theirs = state_in(*other);
  // A peer that was restored from a backup may claim to be alone in an epoch that has ended.
  const bool peer_is_current = theirs.membership().epoch() >= ours.membership().epoch();
  if (peer_is_current && names_only(theirs.membership(), other->cache_id)) return false;
  const Machine& peer = machine(1 - index);
  const bool peer_forgot =
      theirs.memory_losses() != other->memory_losses ||
      (!other->stopped_cleanly && peer.unstarted_since_power_cut) ||
      (!other->stopped_cleanly && peer.ring.empty() && !(peer.life && peer.life->started));
  const bool peer_left_out = !includes(theirs.membership(), other->cache_id) ||
                             names_only(ours.membership(), own->cache_id);
  return peer_forgot || peer_left_out || (peer.life && peer.life->stopping);
}

void Cluster::cut_power(size_t index) {
  const bool forgiven = only_copy_of_unflushed(index);
  note(fmt::format("cut power {}{}", index, forgiven ? ", which may lose unflushed writes" : ""));
  if (forgiven) oracle.forgive_unflushed();
  end_life(index, true);
  machine(index).ring.clear();
  machine(index).unstarted_since_power_cut = true;
  machine(index).ssd->cut_power(random(), true);
  // A shared disk has power for as long as either node does.
  if (options.shared_disks && machine(1 - index).life) return;
  for (const auto& disk : machine(index).disks) disk->cut_power(random(), false);
}

void Cluster::set_paused(size_t index, bool paused) {
  if (!machine(index).life) return;
  if (paused) note(fmt::format("pause {}", index));
  machine(index).life->process->set_paused(paused);
}

void Cluster::fail_disk(size_t index, size_t volume, DiskFault fault) {
  note(
      fmt::format("disk {}.{} is {}", index, volume, fault == DiskFault::hung ? "hung" : "absent"));
  machine(index).disk_faults[volume] = fault;
  disks_have_failed = true;
  if (fault != DiskFault::absent) return;
  ++machine(index).unpluggings[volume];
  // Only this machine's path to a shared disk is gone.
  if (!options.shared_disks) machine(index).disks.at(volume)->cut_power(random(), false);
}

Cluster::Backup Cluster::back_up(size_t index, bool with_memory) {
  note(fmt::format("back up {}", index));
  const Machine& source = machine(index);
  Backup backup{source.ssd->clone()};
  for (const auto& disk : source.disks)
    backup.disks.push_back(options.shared_disks ? disk : disk->clone());
  if (with_memory) backup.ring = source.life ? ring_contents(*source.life) : source.ring;
  return backup;
}

void Cluster::restore(size_t index, const Backup& backup) {
  note(fmt::format("restore {}", index));
  end_life(index, true);
  Machine& target = machine(index);
  replaced_media_.push_back(std::exchange(target.ssd, backup.ssd->clone()));
  std::ranges::move(std::exchange(target.disks, {}), std::back_inserter(replaced_media_));
  for (const auto& disk : backup.disks)
    target.disks.push_back(options.shared_disks ? disk : disk->clone());
  target.ring = backup.ring;
}

void Cluster::boot_clone(size_t original, const Backup& backup) {
  restore(kClone, backup);
  machine(kClone).identity = original;
  boot(kClone);
}

Status Cluster::call(size_t index, const std::function<Status(Life&)>& request) {
  const std::shared_ptr<Life> life = machine(index).life;
  if (!life || !life->started || !life->started->ok()) return down();
  const bool was_stopping = life->stopping;
  Status outcome;
  ++life->calls;
  life->process->spawn("request", [&] { outcome = life->alive ? request(*life) : down(); });
  --life->calls;
  const bool stopped_by_request =
      life->stopping && !was_stopping && outcome.ok() && machine(index).ring.empty();
  return life->alive || stopped_by_request ? outcome : down();
}

std::optional<PairStatus> Cluster::status(size_t index) {
  const std::shared_ptr<Life>& life = machine(index).life;
  return life && life->started && life->pair ? std::optional(life->pair->status()) : std::nullopt;
}

Result<size_t> Cluster::await_active(bool in_sync, Duration limit) {
  for (const Instant deadline = runtime.now() + limit; runtime.now() < deadline;
       runtime.sleep(10ms)) {
    for (size_t index = 0; index < size(); ++index) {
      const std::optional<PairStatus> own = status(index);
      if (!own || (own->role != Role::active && own->role != Role::single)) continue;
      if (!in_sync) return index;
      const std::optional<PairStatus> other = status(1 - index);
      if (own->peer_state == PeerState::in_sync && other && other->peer_state == PeerState::in_sync)
        return index;
    }
  }
  std::string report;
  for (size_t index = 0; index < size(); ++index) {
    const PairStatus own = status(index).value_or(PairStatus{.reason = "down"});
    report += fmt::format("; node {} is {} in epoch {} ({}; peer: {})", index, name_of(own.role),
                          own.epoch, own.reason, own.peer_problem);
  }
  return fail(Fault::timeout, "no recovery{}", report);
}

// Both front ends' ways of asking are used, at random.
Status Cluster::send(Life& life, Term term, const IoRequest& request) {
  GatedPort port = life.pair->port(term);
  return chance(random(), 60) ? submit_and_wait(*life.process, port, request)
                              : port.execute(request);
}

Status Cluster::write(size_t index, Range range, Bytes data, bool durable) {
  const uint64_t epoch_before = newest_writer_epoch_;
  const Oracle::Tick tick = oracle.begin_write(range, data);
  return call(index, [&](Life& life) -> Status {
    TRY_ASSIGN(const Term term, life.pair->gate().admit());
    TRY(data.empty() ? send(life, term, IoRequest::zero(range, range.begin % 3 != 0, durable))
                     : send(life, term, IoRequest::write(range, data, durable)));
    if (!life.alive) return down();
    const uint64_t epoch = life.pair->status().epoch;
    if (epoch < epoch_before)
      split_brain_ =
          fail(Fault::invalid, "two writers: node {} answered in epoch {} after epoch {}", index,
               epoch, epoch_before);
    newest_writer_epoch_ = std::max(newest_writer_epoch_, epoch);
    oracle.acknowledge_write(range, tick, durable && options.flush_to_media);
    return {};
  });
}

Status Cluster::flush(size_t index) {
  return call(index, [&](Life& life) -> Status {
    const Oracle::Tick tick = oracle.begin_flush();
    TRY_ASSIGN(const Term term, life.pair->gate().admit());
    TRY(send(life, term, IoRequest::flush()));
    if (life.alive && options.flush_to_media) oracle.acknowledge_flush(tick);
    return {};
  });
}

Status Cluster::read(size_t index, Range range, std::string* out) {
  return call(index, [&](Life& life) -> Status {
    std::string data(range.size(), '\0');
    TRY_ASSIGN(const Term term, life.pair->gate().admit());
    TRY(send(life, term, IoRequest::read(range, writable_bytes(data))));
    if (!life.alive) return down();
    const Status checked = oracle.check(range, text_bytes(data));
    if (out != nullptr) *out = std::move(data);
    return checked.ok() ? checked
                        : fail(Fault::invalid, "read from node {}: {}", index, checked.message());
  });
}

Status Cluster::check_everything() {
  TRY_ASSIGN(const size_t active, await_active(options.paired));
  std::vector<std::string> contents(options.volume_bytes.size());
  for (VolumeId id = 0; id < contents.size(); ++id) TRY(read(active, volume(id), &contents[id]));
  TRY(call(active, [](Life& life) { return life.pair->drain(); }));
  for (size_t index = 0; index < size(); ++index) {
    for (VolumeId id = 0; id < contents.size(); ++id) {
      Medium& disk = *machine(index).disks[id];
      disk.cut_power(random(), false);
      if (disk.peek({0, contents[id].size()}) != contents[id])
        return fail(Fault::invalid, "after a drain, {} differs from its volume", disk.info.name);
    }
  }
  return split_brain_;
}

}  // namespace dormouse::testing
