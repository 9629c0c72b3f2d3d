#include "cache/flow/store.h"

#include "cache/ssd/log_scan.h"

namespace dormouse {
namespace {

// The root may account for records that a power cut then took; their numbers will be used again.
uint64_t accounted_sequence(const Root& root, const Log::Position& log) {
  return std::min(std::max(root.accounted_sequence, log.accounted_sequence), log.last_sequence);
}

}  // namespace

Store::Store(Runtime& host, std::unique_ptr<CacheDevice> cache_device, const Root& root,
             const std::vector<FrameLabel>& frames, MutableBytes ring_memory)
    : runtime(host),
      device(std::move(cache_device)),
      geometry(root.geometry),
      ring(host, ring_memory),
      log(host, LogArea(*device, geometry), root.cache_id, root.log, frames),
      sets(host, *device, geometry, root.cache_id),
      changes(root.changed, accounted_sequence(root, log.position())),
      checkpoint_lock_(host) {
  root_.set(root);
  if (changes.accounted_sequence() < root.log.tail_sequence) changes.add(root.unsettled);
  for (const FrameLabel& frame : frames) changes.note(frame.records);
  ring_recovered_ =
      ring.recover(root.stopped_cleanly ? 0 : root.ring_id, log.position().last_sequence);
  memory_lost_ = !root.stopped_cleanly && !ring_recovered_;
  log.with_index([&](const auto& index) {
    index.for_each(Range::everything(), [&](Range part, const LogEntry& entry) {
      if (entry.kind == RecordKind::lost) suspect({part});
    });
  });
}

Result<std::unique_ptr<Store>> Store::load(Runtime& runtime, std::unique_ptr<Device> device,
                                           MutableBytes ring_memory) {
  auto cache_device = std::make_unique<CacheDevice>(runtime, std::move(device));
  const DeviceInfo info = cache_device->info();
  std::vector<Repair> repairs;
  TRY_ASSIGN(const Root root, read_root(*cache_device, repairs));
  if (info.sector_bytes > std::min(root.geometry.block_bytes, kPageBytes)) {
    return fail(Fault::invalid, "{} has {}-byte sectors, too large for this cache's blocks",
                info.name, info.sector_bytes);
  }
  auto frames = scan_log(LogArea(*cache_device, root.geometry), root.cache_id, root.log,
                         WriteRing::last_released(ring_memory, root.ring_id));
  TRY(frames.status().within(info.name));
  std::unique_ptr<Store> store(
      new Store(runtime, std::move(cache_device), root, *frames, ring_memory));
  std::vector<Placement> placements;
  for (FrameLabel& frame : *frames)
    std::ranges::move(frame.placements, std::back_inserter(placements));
  TRY(store->sets.load(root.map_written, placements, repairs).within(info.name));
  store->repairs_ = std::move(repairs);
  return store;
}

Status Store::activate(bool distrusted) {
  TRY(apply_repairs(*device, std::exchange(repairs_, {})));
  if (!root().map_written) {
    TRY(sets.map().write_empty());
    if (device->info().zeroes_quickly) TRY(log.area().allocate());
  }
  const uint64_t ring_id = ring_recovered_ ? root().ring_id : runtime.random();
  if (!ring_recovered_) ring.reset(ring_id, log.position().last_sequence);
  TRY(checkpoint([&](Root& root) {
    root.map_written = true;
    root.stopped_cleanly = false;
    root.ring_id = ring_id;
    root.memory_losses += memory_lost_ || distrusted ? 1 : 0;
  }));
  return log_lost_placements();
}

// The map now lacks them for good, so they must stay lost even if a later start can read them.
Status Store::log_lost_placements() {
  Batch lost;
  log.with_index([&](const auto& index) {
    index.for_each(Range::everything(), [&](Range part, const LogEntry& entry) {
      if (entry.kind == RecordKind::lost && !entry.carried)
        lost.records.push_back(Record::describe(RecordKind::lost, part, {}));
    });
  });
  // A log that is full will be folded first thing, which does the same.
  if (const Status carried = log.carry(lost, log.position().head); !carried.is(Fault::no_space))
    TRY(carried);
  return log.flush().status();
}

Status Store::checkpoint(const std::function<void(Root&)>& edit) {
  const IoGuard guard(checkpoint_lock_);
  Root next = root();
  // The tail is chosen first, so the map taken after it has all that the log lets go of.
  next.log = log.next_marks();
  const SetStore::Checkpoint map = sets.begin_checkpoint();
  ChangeTracker::Snapshot tracked = changes.snapshot(next.log.tail_sequence);
  next.changed = std::move(tracked.changed);
  next.unsettled = std::move(tracked.unsettled);
  next.accounted_sequence = tracked.accounted_sequence;
  next.volumes.clear();
  for (const Volume* volume : volumes.all()) next.volumes.push_back(volume->record());
  if (edit) edit(next);
  const Buffer encoded = encode_root(next);

  TRY(device->flush());
  // Either copy of the map may be the one that is left, so no root may be newer than either.
  for (int copy = 0; copy < 2 && !map.update.runs.empty(); ++copy) {
    TRY(sets.map().write(map.update, copy));
    TRY(device->flush());
  }
  TRY(write_root(*device, 0, encoded));
  TRY(write_root(*device, 1, encoded));

  log.advance(next.log);
  sets.finish_checkpoint(map);
  next.changed = next.unsettled = {};  // the tracker has them
  root_.set(std::move(next));
  return {};
}

Result<bool> Store::commit_placements(const Batch& frame,
                                      const std::vector<Placement>& placements) {
  // Recovery takes the map to know of every placement that was logged before its checkpoint.
  const IoGuard guard(checkpoint_lock_);
  TRY_ASSIGN(const bool logged, log.append_if_room(frame, changes.accounted_sequence()));
  if (!logged) {
    sets.give_up(placements);
    return false;
  }
  // Flushed first, because an adopted set may be written back at any moment.
  TRY(log.flush());
  for (const Placement& placement : placements) {
    sets.adopt(placement);
    log.forget(placement.set, UINT64_MAX);
  }
  return true;
}

Status Store::commit_disk(Volume& volume, uint64_t ticket) {
  TRY_ASSIGN(const bool fingerprint_changed, volume.disk.commit(ticket));
  // Recovery skips the samples that are dirty, so a new one must be stored before it turns clean.
  return fingerprint_changed ? checkpoint() : Status();
}

RangeSet Store::dirty(Range range) {
  RangeSet found;
  ring.overlay({range}, [&](Range part, RecordKind, Bytes) { found.add(part); });
  log.with_index([&](const auto& index) {
    index.for_each(range, [&](Range part, const LogEntry&) { found.add(part); });
  });
  found.add(sets.blocks(range, SetStore::Want::dirty_only));
  return found;
}

uint64_t Store::dirty_bytes(VolumeId volume) const {
  const uint64_t in_ring = ring.bytes(volume);
  const uint64_t in_log = log.with_index([&](const auto& index) { return index.bytes(volume); });
  return in_ring + in_log + sets.dirty_bytes(volume);
}

void Store::suspect(const Ranges& ranges) {
  constexpr size_t kMaxSuspectRuns = 4096;
  const Lock lock(mutex_);
  suspects_.add(ranges);
  // Those dropped are found again when they are next read or written back.
  while (suspects_.run_count() > kMaxSuspectRuns)
    suspects_.remove(suspects_.within(Range::everything(), 1)[0]);
}

Ranges Store::take_suspects() {
  const Lock lock(mutex_);
  return std::exchange(suspects_, {}).within();
}

}  // namespace dormouse
