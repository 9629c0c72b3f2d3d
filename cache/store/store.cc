#include "cache/store/store.h"

namespace dormouse {

Store::Store(Runtime& host, std::unique_ptr<CacheDevice> cache_device, const Superblock& superblock,
             LoadedMap map, MutableBytes ring_memory)
    : runtime(host),
      device(std::move(cache_device)),
      geometry(superblock.geometry),
      ring(host, ring_memory),
      log(host, LogArea(*device, geometry), superblock.cache_id, superblock.log),
      sets(host, *device, geometry, superblock.cache_id, std::move(map)),
      checkpoint_lock_(host) {
  superblock_.set(superblock);
}

Status Store::checkpoint(const std::function<void(Superblock&)>& edit) {
  const IoGuard guard(checkpoint_lock_);
  Superblock next = superblock();
  // The tail comes before the map (invariant 1).
  next.log = log.next_marks();
  const SetStore::Checkpoint map = sets.begin_checkpoint();
  OutOfSyncMap::Snapshot unsynced = out_of_sync.snapshot(next.log.tail_sequence);
  next.out_of_sync = std::move(unsynced.out_of_sync);
  next.unconfirmed = std::move(unsynced.unconfirmed);
  next.accounted_sequence = unsynced.accounted_sequence;
  next.volumes.clear();
  for (const Volume* volume : volumes.all()) next.volumes.push_back(volume->record());
  const uint64_t cache_id = next.cache_id;
  if (edit) edit(next);
  // Invariant 6.
  CHECK(next.map_written && next.cache_id == cache_id && next.geometry == geometry);
  const Buffer encoded = encode_superblock(next);

  TRY(device->flush());  // invariant 2
  // Both maps come before either superblock (invariant 3).
  for (int copy = 0; copy < 2 && !map.update.runs.empty(); ++copy) {
    TRY(sets.map().write(map.update, copy));
    TRY(device->flush());
  }
  TRY(write_superblock(*device, 0, encoded));
  TRY(write_superblock(*device, 1, encoded));

  // The old state is no longer needed, so its space may be reused (invariant 4).
  log.advance(next.log);
  sets.finish_checkpoint(map);
  // These ranges can be many, and the OutOfSyncMap has the current ones.
  next.out_of_sync = next.unconfirmed = {};
  superblock_.set(std::move(next));
  return {};
}

Result<bool> Store::commit_bulk_sets(const Batch& frame, const std::vector<BulkSet>& bulk_sets) {
  CHECK(!frame.records.empty() && frame.records.back().kind == RecordKind::bulk_set);
  // No checkpoint may come between the logging and the adoption (invariant 5).
  const IoGuard guard(checkpoint_lock_);
  TRY_ASSIGN(const bool logged, log.append_if_room(frame, out_of_sync.accounted_sequence()));
  if (!logged) {
    sets.abandon(bulk_sets);
    return false;
  }
  // The frame is flushed first, because an adopted set may be written back at any moment.
  TRY(log.flush());
  for (const BulkSet& bulk_set : bulk_sets) {
    sets.adopt(bulk_set);
    log.drop(bulk_set.set, UINT64_MAX);
  }
  return true;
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
  constexpr size_t kMaxCorruptRuns = 4096;
  const Lock lock(mutex_);
  corrupt_.add(ranges);
  // A range that is dropped here is found again when it is next read or written back.
  while (corrupt_.run_count() > kMaxCorruptRuns)
    corrupt_.remove(corrupt_.within(Range::everything(), 1)[0]);
}

Ranges Store::take_corrupt_ranges() {
  const Lock lock(mutex_);
  return std::exchange(corrupt_, {}).within();
}

}  // namespace dormouse
