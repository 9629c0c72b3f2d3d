#include "cache/store/store.h"

#include "cache/ssd/log_scan.h"

namespace dormouse {
namespace {

// The superblock may account for records that a power cut then took; their numbers will be used
// again.
uint64_t accounted_sequence(const Superblock& superblock, const Log::Position& log) {
  return std::min(std::max(superblock.accounted_sequence, log.accounted_sequence),
                  log.last_sequence);
}

}  // namespace

Store::Store(Runtime& host, std::unique_ptr<CacheDevice> cache_device, const Superblock& superblock,
             const std::vector<FrameLabel>& frames, MutableBytes ring_memory)
    : runtime(host),
      device(std::move(cache_device)),
      geometry(superblock.geometry),
      ring(host, ring_memory),
      log(host, LogArea(*device, geometry), superblock.cache_id, superblock.log, frames),
      sets(host, *device, geometry, superblock.cache_id),
      out_of_sync(superblock.out_of_sync, accounted_sequence(superblock, log.position())),
      checkpoint_lock_(host) {
  superblock_.set(superblock);
  if (out_of_sync.accounted_sequence() < superblock.log.tail_sequence)
    out_of_sync.add(superblock.unconfirmed);
  for (const FrameLabel& frame : frames) out_of_sync.note(frame.records);
  ring_recovered_ = ring.recover(superblock.stopped_cleanly ? 0 : superblock.ring_id,
                                 log.position().last_sequence);
  memory_lost_ = !superblock.stopped_cleanly && !ring_recovered_;
  log.with_index([&](const auto& index) {
    index.for_each(Range::everything(), [&](Range part, const LogEntry& entry) {
      if (entry.kind == RecordKind::lost) report_corrupt({part});
    });
  });
}

Result<std::unique_ptr<Store>> Store::load(Runtime& runtime, std::unique_ptr<Device> device,
                                           MutableBytes ring_memory) {
  auto cache_device = std::make_unique<CacheDevice>(runtime, std::move(device));
  const DeviceInfo info = cache_device->info();
  std::vector<CopyRepair> repairs;
  TRY_ASSIGN(const Superblock superblock, read_superblock(*cache_device, repairs));
  if (info.sector_bytes > std::min(superblock.geometry.block_bytes, kPageBytes)) {
    return fail(Fault::invalid, "{} has {}-byte sectors, too large for this cache's blocks",
                info.name, info.sector_bytes);
  }
  auto frames = scan_log(LogArea(*cache_device, superblock.geometry), superblock.cache_id,
                         superblock.log, WriteRing::last_released(ring_memory, superblock.ring_id));
  TRY(frames.status().within(info.name));
  std::unique_ptr<Store> store(
      new Store(runtime, std::move(cache_device), superblock, *frames, ring_memory));
  std::vector<BulkSet> bulk_sets;
  for (FrameLabel& frame : *frames)
    std::ranges::move(frame.bulk_sets, std::back_inserter(bulk_sets));
  TRY(store->sets.load(superblock.map_written, bulk_sets, repairs).within(info.name));
  store->repairs_ = std::move(repairs);
  return store;
}

Status Store::activate(bool distrusted) {
  TRY(apply_repairs(*device, std::exchange(repairs_, {})));
  if (!superblock().map_written) {
    TRY(sets.map().write_empty());
    if (device->info().zeroes_quickly) TRY(log.area().allocate());
  }
  const uint64_t ring_id = ring_recovered_ ? superblock().ring_id : runtime.random();
  if (!ring_recovered_) ring.reset(ring_id, log.position().last_sequence);
  TRY(checkpoint([&](Superblock& superblock) {
    superblock.map_written = true;
    superblock.stopped_cleanly = false;
    superblock.ring_id = ring_id;
    superblock.memory_losses += memory_lost_ || distrusted ? 1 : 0;
  }));
  return log_lost_bulk_sets();
}

// The map now lacks them for good, so they must stay lost even if a later start can read them.
Status Store::log_lost_bulk_sets() {
  Batch lost;
  log.with_index([&](const auto& index) {
    index.for_each(Range::everything(), [&](Range part, const LogEntry& entry) {
      if (entry.kind == RecordKind::lost && !entry.relocated)
        lost.records.push_back(Record::describe(RecordKind::lost, part, {}));
    });
  });
  // A log that is full will be compacted first thing, which does the same.
  if (const Status relocated = log.relocate(lost, log.position().head);
      !relocated.is(Fault::no_space))
    TRY(relocated);
  return log.flush().status();
}

Status Store::checkpoint(const std::function<void(Superblock&)>& edit) {
  const IoGuard guard(checkpoint_lock_);
  Superblock next = superblock();
  // The tail is chosen first, so the map taken after it has all that the log lets go of.
  next.log = log.next_marks();
  const SetStore::Checkpoint map = sets.begin_checkpoint();
  OutOfSyncMap::Snapshot tracked = out_of_sync.snapshot(next.log.tail_sequence);
  next.out_of_sync = std::move(tracked.changed);
  next.unconfirmed = std::move(tracked.unconfirmed);
  next.accounted_sequence = tracked.accounted_sequence;
  next.volumes.clear();
  for (const Volume* volume : volumes.all()) next.volumes.push_back(volume->record());
  if (edit) edit(next);
  const Buffer encoded = encode_superblock(next);

  TRY(device->flush());
  // Either copy of the map may be the one that is left, so no superblock may be newer than either.
  for (int copy = 0; copy < 2 && !map.update.runs.empty(); ++copy) {
    TRY(sets.map().write(map.update, copy));
    TRY(device->flush());
  }
  TRY(write_superblock(*device, 0, encoded));
  TRY(write_superblock(*device, 1, encoded));

  log.advance(next.log);
  sets.finish_checkpoint(map);
  next.out_of_sync = next.unconfirmed = {};  // the tracker has them
  superblock_.set(std::move(next));
  return {};
}

Result<bool> Store::commit_bulk_sets(const Batch& frame, const std::vector<BulkSet>& bulk_sets) {
  // Recovery takes the map to know of every bulk_set that was logged before its checkpoint.
  const IoGuard guard(checkpoint_lock_);
  TRY_ASSIGN(const bool logged, log.append_if_room(frame, out_of_sync.accounted_sequence()));
  if (!logged) {
    sets.abandon(bulk_sets);
    return false;
  }
  // Flushed first, because an adopted set may be written back at any moment.
  TRY(log.flush());
  for (const BulkSet& bulk_set : bulk_sets) {
    sets.adopt(bulk_set);
    log.drop(bulk_set.set, UINT64_MAX);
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

void Store::report_corrupt(const Ranges& ranges) {
  constexpr size_t kMaxSuspectRuns = 4096;
  const Lock lock(mutex_);
  suspects_.add(ranges);
  // Those dropped are found again when they are next read or written back.
  while (suspects_.run_count() > kMaxSuspectRuns)
    suspects_.remove(suspects_.within(Range::everything(), 1)[0]);
}

Ranges Store::take_corrupt_ranges() {
  const Lock lock(mutex_);
  return std::exchange(suspects_, {}).within();
}

}  // namespace dormouse
