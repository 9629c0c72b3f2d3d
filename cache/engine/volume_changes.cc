#include "cache/engine/volume_changes.h"

#include "cache/binding/binding.h"

namespace dormouse {
namespace {

// The cache pads a last, partial block with zeroes, where a larger disk may have data.
Range padded_end(Components& parts, const Volume& volume) {
  return Range{volume.range().end, volume.range().end}.widen(
      std::max(parts.store->geometry.block_bytes, kPageBytes));
}

Status switch_device(Components& parts, Volume& volume, std::unique_ptr<Device> device,
                     uint64_t size_bytes) {
  const Range last = size_bytes == volume.size_bytes() ? Range() : padded_end(parts, volume);
  const auto guard = parts.page_locks.exclude(last);
  if (!last.empty()) {
    TRY(parts.write_back.run(volume, WakeReason::operator_request, [] { return true; }));
    TRY(parts.store->volumes.fail_if_lost(parts.store->dirty(last).within()));
    parts.pages->drop(last);
    parts.store->sets.invalidate(last);
    TRY(parts.compactor.cycle_log());
  }
  const IoGuard writer(volume.disk.writer());
  TRY(volume.disk.resize(size_bytes, std::move(device)));
  return parts.store->checkpoint();
}

}  // namespace

Status add_volume(Components& parts, VolumeSetup setup, bool shared) {
  VolumeId id = 0;
  while (parts.store->volumes.find(id) != nullptr) ++id;
  if (id == kMaxVolumes) return fail(Fault::invalid, "a node has at most {} volumes", kMaxVolumes);
  TRY(bind_new_volume(*parts.store, id, std::move(setup), shared));
  Volume& volume = parts.store->volumes.numbered(id);
  parts.monitor.attach(volume);
  if (SpindleManager* manager = parts.spindles.add(volume.disk.spindle())) manager->start();
  return parts.store->checkpoint();
}

Status grow_volume(Components& parts, Volume& volume, std::unique_ptr<Device> device,
                   uint64_t size_bytes) {
  const DeviceInfo& old = volume.disk.info();
  const DeviceInfo found = device->info();
  if (volume.disk.down())
    return volume.disk.health().within(fmt::format("volume \"{}\" cannot grow now", volume.name));
  TRY(check_volume_limits(volume.name, found, size_bytes));
  if (found.identity != old.identity || found.size_bytes < old.size_bytes) {
    return fail(Fault::refused, "volume \"{}\": {} has shrunk, or is now another disk", volume.name,
                old.name);
  }
  if (size_bytes == 0) size_bytes = found.size_bytes;
  if (size_bytes < old.size_bytes) {
    return fail(Fault::refused,
                "volume \"{}\" has {} bytes, and a volume.size of {} would cut off its end; raise "
                "or remove volume.size",
                volume.name, old.size_bytes, size_bytes);
  }
  if (padded_end(parts, volume).empty())
    return switch_device(parts, volume, std::move(device), size_bytes);
  Status grown;
  // Read-ahead takes no range lock.
  parts.spindles.of(volume).without_background_work(
      [&] { grown = switch_device(parts, volume, std::move(device), size_bytes); });
  return grown;
}

Status shrink_volume(Components& parts, Volume& volume, uint64_t size_bytes) {
  if (size_bytes == volume.size_bytes()) return {};
  if (size_bytes == 0 || size_bytes > volume.size_bytes()) {
    return fail(Fault::invalid, "volume \"{}\" has {} bytes, and cannot be limited to {}",
                volume.name, volume.size_bytes(), size_bytes);
  }
  const Range beyond{address_of(volume.id, size_bytes), Range::of_volume(volume.id).end};
  const auto limit = [&]() -> Status {
    const auto guard = parts.page_locks.exclude(beyond.widen(kPageBytes));
    if (const RangeSet dirty = parts.store->dirty(beyond); !dirty.empty()) {
      return fail(Fault::refused, "volume \"{}\" has dirty data beyond {} bytes: {}", volume.name,
                  size_bytes, parts.store->volumes.describe(dirty.within()));
    }
    parts.filler.write_queued();
    parts.pages->drop(beyond.widen(kPageBytes));
    parts.store->sets.invalidate(beyond);
    TRY(parts.compactor
            .cycle_log());  // or a replay could bring back what was written there earlier
    const IoGuard writer(volume.disk.writer());
    TRY(volume.disk.resize(size_bytes, nullptr));
    parts.store->out_of_sync.remove({beyond});
    return parts.store->checkpoint();
  };
  Status limited;
  parts.spindles.of(volume).without_background_work([&] { limited = limit(); });
  return limited;
}

Status remove_volume(Components& parts, Volume& volume, bool discard_dirty_data) {
  // A shared disk's standby has only copies of what the active will write back.
  if (volume.disk.online()) {
    Status written =
        parts.write_back.run(volume, WakeReason::operator_request, [] { return true; });
    if (written.ok())
      written = parts.store->volumes.fail_if_lost(parts.store->dirty(volume.range()).within());
    if (written.is(Fault::not_serving)) return written;
    if (!written.ok()) {
      const std::string dirty = format_size(parts.store->dirty(volume.range()).bytes());
      if (!discard_dirty_data) {
        return fail(written.fault(),
                    "volume \"{}\" has {} of dirty data that cannot be written back: {}; to lose "
                    "that data, run `dormouse reload --discard-dirty-data`",
                    volume.name, dirty, written.message());
      }
      parts.store->runtime.warn("volume \"{}\": discarding {} of dirty data", volume.name, dirty);
    }
  }
  TRY(drop_volume(parts, volume));
  TRY(parts.compactor.cycle_log());
  parts.spindles.of(volume).without_background_work(
      [&] { parts.store->volumes.unlist(volume.id); });
  parts.filler.write_queued();
  parts.store->sets.invalidate(Range::of_volume(volume.id));
  volume.disk.close();
  return parts.store->checkpoint();
}

Status drop_blocks(Components& parts, const std::vector<Volume*>& volumes,
                   const std::function<Ranges()>& choose) {
  parts.compactor.discard(volumes, choose);
  TRY(parts.store->checkpoint());
  parts.cleaner.wake_if_short_of_sets();
  parts.compactor.wake();
  return {};
}

Status drop_volume(Components& parts, Volume& volume) {
  const Range everything = Range::of_volume(volume.id);
  const auto guard = parts.page_locks.exclude(everything);
  parts.pages->drop(everything);
  // The first round makes room in the log for what is still in the ring.
  const auto all = [&] { return Ranges{everything}; };
  TRY(drop_blocks(parts, {&volume}, all));
  TRY(parts.committer.sync());
  return drop_blocks(parts, {&volume}, all);
}

}  // namespace dormouse
