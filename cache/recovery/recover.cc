// Recovery, in ten numbered steps. They begin at recover_cache(), below the helpers.
//
// A crash during recovery does no harm. Steps 1 to 7 write nothing, and after a crash in a later
// step the next start finds either the old state or the new checkpoint.
#include "cache/recovery/recover.h"

#include "cache/binding/binding.h"
#include "cache/recovery/log_scan.h"

namespace dormouse {
namespace {

// A frame that fails a checksum was either torn by a crash while it was being written, or damaged
// after it had been flushed. The two cases look the same, so the decision rests on whether anything
// proves that the frame had been flushed (see LogScan::flushed_end).
//
//   What is left of the frame    No proof of a flush          Proof of a flush
//   ---------------------------  ---------------------------  ---------------------------------
//   All of it                    It is replayed.              It is replayed.
//   A label, but not the rest    It is torn. The log ends     It is replayed. A read of a damaged
//                                before it.                   payload fails, as lost data.
//   No label                     The log ends before it.      The cache is refused, because nothing
//                                                             says which addresses are lost.
//
// Dropping a torn frame, and every frame after it, is safe for four reasons:
//  - No client was promised that those writes survive a power cut. A flush is answered only when
//    its frames, and all earlier frames, are whole on the device. (A pair with flush = "mirror"
//    makes no such promise at all.)
//  - If only the process was killed, the write ring still has those records, because the ring
//    releases a record only after its frame has been flushed. Step 6 takes them up again.
//  - Nothing else depends on those frames, because data moves from the log to a set or to a disk
//    only after its frame has been flushed (log invariant 6).
//  - The dropped frames cannot come back at a later start, because from here on only frames of the
//    next incarnation count (log invariant 5).
//
// Two kinds of damage cannot be told from a torn write, if the power has failed too. In the first,
// the last flushed frame is damaged before anything proves the flush. To keep that time short, the
// committer writes a flush marker 0.2 s after writes pause. In the second, so much of the log is
// destroyed that the scan finds no later frame with the proof (see seek_proof_beyond_end).
Result<std::vector<FrameLabel>> drop_torn_frames(LogScan scan) {
  if (scan.end < scan.flushed_end || scan.lacks_flushed_records) {
    return fail(Fault::corrupt,
                "the cache's log is destroyed at position {}, so flushed writes are lost and "
                "their addresses unknown",
                scan.end);
  }
  std::vector<FrameLabel> kept;
  for (ScannedFrame& frame : scan.frames) {
    const bool flushed = frame.label.header.position < scan.flushed_end;
    const bool torn = !frame.intact && !flushed;
    if (torn) break;
    kept.push_back(std::move(frame.label));
  }
  return kept;
}

// The map holds the sets as of the last checkpoint, and the log names the bulk sets since then.
Status adopt_logged_bulk_sets(SetStore& sets, std::vector<FrameLabel>& frames) {
  std::vector<BulkSet> bulk_sets;
  for (FrameLabel& frame : frames)
    std::ranges::move(frame.bulk_sets, std::back_inserter(bulk_sets));
  return sets.replay(bulk_sets);
}

// The ranges that the log knows to be lost, including those of a bulk set whose record is damaged.
std::vector<LogExtent> lost_extents(const Log& log) {
  std::vector<LogExtent> lost;
  log.with_index([&](const auto& index) {
    index.for_each(Range::everything(), [&](Range part, const LogEntry& entry) {
      if (entry.kind == RecordKind::lost) lost.push_back({part, entry});
    });
  });
  return lost;
}

void rebuild_out_of_sync_map(Store& store, const Superblock& superblock,
                             const std::vector<FrameLabel>& frames) {
  // The superblock may account for records that a power cut then took from the log. New records
  // will reuse their sequence numbers, and must not count as accounted for.
  const Log::Position log = store.log.position();
  const uint64_t accounted =
      std::min(std::max(superblock.accounted_sequence, log.accounted_sequence), log.last_sequence);
  store.out_of_sync.restore(superblock.out_of_sync, accounted);
  // Some records left the log before the peer confirmed them. They count as out of sync, unless a
  // later frame says that the confirmation came.
  if (accounted < superblock.log.tail_sequence) store.out_of_sync.add(superblock.unconfirmed);
  for (const FrameLabel& frame : frames) store.out_of_sync.note(frame.records);
}

// A bulk set whose record could not be read is missing from the set map that was just stored. The
// set must stay lost even if a later start can read the record, so the loss gets its own record.
Status log_lost_bulk_sets(Log& log) {
  Batch lost;
  for (const auto& [range, entry] : lost_extents(log)) {
    if (!entry.relocated) lost.records.push_back(Record::describe(RecordKind::lost, range, {}));
  }
  // If the log is full, compaction runs as soon as the engine starts, and writes the same records.
  const Status relocated = log.relocate(lost, log.position().head);
  if (!relocated.is(Fault::no_space)) TRY(relocated);
  return log.flush().status();
}

}  // namespace

Result<RecoveredCache> recover_cache(Runtime& runtime, std::unique_ptr<Device> device,
                                     MutableBytes ring_memory) {
  RecoveredCache cache;
  auto ssd = std::make_unique<CacheDevice>(runtime, std::move(device));
  const DeviceInfo info = ssd->info();

  // Step 1. Choose a copy of the superblock. Copy 0 is written first, so it is never the older, and
  // copy 1 is used only if copy 0 is damaged.
  TRY_ASSIGN(const Superblock superblock, read_superblock(*ssd, cache.repairs));
  const Geometry& geometry = superblock.geometry;
  if (info.sector_bytes > std::min(geometry.block_bytes, kPageBytes)) {
    return fail(Fault::invalid, "{} has {}-byte sectors, too large for this cache's blocks",
                info.name, info.sector_bytes);
  }

  // Step 2. Scan the log from the tail that the superblock names. The scan verifies every frame,
  // and gathers the proof of how far the log had been flushed.
  Result<LogScan> scan = scan_log(LogArea(*ssd, geometry), superblock.cache_id, superblock.log,
                                  WriteRing::last_released(ring_memory, superblock.ring_id));
  TRY(scan.status().within(info.name));

  // Step 3. Decide where the log ends. The first torn frame is dropped with all that follows it.
  // The table above drop_torn_frames() has the cases, and says why that is safe.
  Result<std::vector<FrameLabel>> frames = drop_torn_frames(std::move(*scan));
  TRY(frames.status().within(info.name));

  // Step 4. Load the set map, and replay the remaining frames over it. Replay rebuilds the log's
  // index and adopts the bulk sets that were logged since the last checkpoint. It moves no data. A
  // cache that has never been started has no map yet.
  LoadedMap map{SetTable(geometry)};
  if (superblock.map_written)
    TRY(SetMap(*ssd, geometry, superblock.cache_id).load(map, cache.repairs).within(info.name));
  cache.store =
      std::make_unique<Store>(runtime, std::move(ssd), superblock, std::move(map), ring_memory);
  Store& store = *cache.store;
  store.log.replay(*frames);
  TRY(adopt_logged_bulk_sets(store.sets, *frames).within(info.name));
  for (const LogExtent& lost : lost_extents(store.log)) {
    // No loss is logged in larger pieces, and looking through a huge one would take hours.
    if (lost.range.size() > std::max(geometry.set_bytes, kMaxPayloadBytes))
      return fail(Fault::corrupt, "{}: the cache's log has an impossible record", info.name);
    store.report_corrupt({lost.range});
  }

  // Step 5. Rebuild the out-of-sync map from the ranges in the superblock, and from every logged
  // record that the peer is not known to hold.
  rebuild_out_of_sync_map(store, superblock, *frames);

  // Step 6. Take up the records that the write ring holds beyond the end of the log. The ring
  // survives a kill, but not a power cut. After a clean stop the log has everything, so no ring is
  // wanted, and none has the id 0.
  const uint64_t wanted_ring = superblock.stopped_cleanly ? 0 : superblock.ring_id;
  cache.ring_recovered = store.ring.recover(wanted_ring, store.log.position().last_sequence);
  cache.ring_lost = !superblock.stopped_cleanly && !cache.ring_recovered;
  return cache;
}

Status recover_volumes(RecoveredCache& cache, std::vector<VolumeSetup> volumes,
                       const BindingRules& rules) {
  // Step 7. Check that each configured disk is the one that the cache belongs to. This needs the
  // steps above, because a disk may rightly differ from its record wherever data is dirty.
  TRY_ASSIGN(cache.disk_changed, bind_volumes(*cache.store, std::move(volumes), rules));
  return {};
}

Result<std::unique_ptr<Store>> finish_recovery(RecoveredCache cache) {
  Store& store = *cache.store;
  const Superblock found = store.superblock();

  // Step 8. Make both copies of the superblock and of the set map equal again. This precedes every
  // other write, so that a crash during the next checkpoint cannot tear the only good copy. The
  // first start after a format writes the empty map and allocates the log here.
  TRY(apply_repairs(*store.device, cache.repairs));
  if (!found.map_written) {
    TRY(store.sets.map().write_empty());
    if (store.device->info().zeroes_quickly) TRY(store.log.area().allocate());
  }

  // Step 9. Start a new ring unless the old one was taken up, and store the first checkpoint. The
  // checkpoint makes the replayed frames durable and begins the log's next incarnation. If the ring
  // was lost or a disk has changed, this node may lack writes that it once had, and the checkpoint
  // counts that as a memory loss for the pair to see.
  const uint64_t ring_id = cache.ring_recovered ? found.ring_id : store.runtime.random();
  if (!cache.ring_recovered) store.ring.reset(ring_id, store.log.position().last_sequence);
  TRY(store.checkpoint([&](Superblock& superblock) {
    superblock.map_written = true;
    superblock.stopped_cleanly = false;
    superblock.ring_id = ring_id;
    superblock.memory_losses += cache.ring_lost || cache.disk_changed ? 1 : 0;
  }));

  // Step 10. Log the loss of any bulk set whose record was damaged.
  TRY(log_lost_bulk_sets(store.log));
  return std::move(cache.store);
}

}  // namespace dormouse
