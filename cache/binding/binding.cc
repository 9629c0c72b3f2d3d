#include "cache/binding/binding.h"

#include <bitset>

#include "cache/binding/disk_match.h"

namespace dormouse {
namespace {

// With several volumes the message does not advise a format, which would also drop the other
// volumes' dirty data.
Status refuse_conflict(Store& store, const Volume& volume, bool has_neighbours) {
  const uint64_t dirty = store.dirty(Range::of_volume(volume.id)).bytes();
  return refuse_disk(
      volume,
      fmt::format("was changed behind the cache, which holds {} of dirty data for it",
                  format_size(dirty)),
      fmt::format("If only its timestamp changed, run `dormouse rebind` with the node stopped; to "
                  "keep the disk as it is, {}",
                  has_neighbours ? "run the node without that disk, delete its [[volume]], run "
                                   "`dormouse reload --discard-dirty-data`, and add it again"
                                 : "run `dormouse format --discard-dirty-data`"));
}

Status take_fingerprint(Volume& volume) {
  TRY_ASSIGN(auto samples, volume.disk.read_fingerprint(volume.size_bytes()));
  volume.disk.set_fingerprint(std::move(samples));
  return {};
}

// Checks the disk of a known volume, and gives the volume the size that it is to have. If the
// result is a conflict, nothing has been changed.
Result<DiskMatch> bind_known_disk(Store& store, Volume& volume, const VolumeRecord& stored,
                                  uint64_t size_bytes, const BindingRules& rules) {
  TRY_ASSIGN(const DiskMatch match, match_disk(store, volume, stored, rules));
  if (match == DiskMatch::conflict) return match;
  // The last block was padded with zeroes, where a disk that has grown may have data.
  const Range padded = Range::sized(volume.range().end, 0).widen(store.geometry.block_bytes);
  if (size_bytes != stored.size_bytes && !store.dirty(padded).empty()) {
    return fail(Fault::refused, "volume \"{}\": drain it at its old size before growing it",
                volume.name);
  }
  {
    const IoGuard writer(volume.disk.writer());
    TRY(volume.disk.resize(size_bytes, nullptr));
  }
  if (!rules.shared) TRY(take_fingerprint(volume));
  if (size_bytes != stored.size_bytes) store.sets.invalidate(padded);
  if (match == DiskMatch::changed) {
    store.runtime.warn("volume \"{}\": {} was changed behind the cache; dropping the cached copy",
                       volume.name, volume.disk.info().name);
    store.sets.invalidate(Range::of_volume(volume.id));
  }
  if (match != DiskMatch::same) volume.binding = store.runtime.random();
  return match;
}

// The size that a known volume is to have on a disk that is present.
Result<uint64_t> choose_size(Runtime& runtime, const VolumeSetup& setup, const VolumeRecord& stored,
                             const BindingRules& rules) {
  const DeviceInfo& disk = setup.device->info();
  if (setup.size_bytes != 0 || (rules.rebind && disk.size_bytes > stored.size_bytes)) {
    TRY(check_volume_limits(setup.name, disk, setup.size_bytes));
    return setup.size_bytes != 0 ? setup.size_bytes : disk.size_bytes;
  }
  if (disk.size_bytes > stored.size_bytes) {
    runtime.info(
        "volume \"{}\" keeps its size of {} bytes, although {} has {}; to grow it, set volume.size",
        setup.name, stored.size_bytes, disk.name, disk.size_bytes);
  }
  return stored.size_bytes;
}

// Adds a volume that the cache has a record of, and returns true if its disk had changed.
Result<bool> bind_known_volume(Store& store, VolumeRecord stored, VolumeSetup setup,
                               const BindingRules& rules, bool has_neighbours) {
  if (setup.size_bytes != 0 && setup.size_bytes < stored.size_bytes) {
    if (store.superblock().map_written) {
      return fail(Fault::refused,
                  "volume \"{}\" has {} bytes, and a volume.size of {} would cut off its end; "
                  "raise or remove volume.size, or drain and format the cache",
                  setup.name, stored.size_bytes, setup.size_bytes);
    }
    stored.size_bytes = setup.size_bytes;  // no client has seen the volume yet
  }
  const bool present = setup.device != nullptr;
  Status failure = setup.absence;
  uint64_t size_bytes = stored.size_bytes;
  if (present) {
    TRY_ASSIGN(size_bytes, choose_size(store.runtime, setup, stored, rules));
  } else if (failure.ok()) {
    failure = fail(Fault::io, "the disk cannot be opened");
  }
  DeviceInfo info = present ? setup.device->info() : DeviceInfo{setup.location, stored.identity};
  info.size_bytes = stored.size_bytes;
  auto volume = std::make_unique<Volume>(store.runtime, stored.id, std::move(setup), info);
  volume->binding = stored.binding;
  if (rules.shared) volume->disk.permit_until(Instant::min());

  bool changed = false;
  if (present) {
    Result<DiskMatch> bound = bind_known_disk(store, *volume, stored, size_bytes, rules);
    failure = bound.status();
    if (failure.is(Fault::refused)) return failure;
    changed = bound.ok() && *bound != DiskMatch::same;
    // A conflict refuses the whole start. The cache may be an old copy, and then its other volumes
    // are just as stale, although nothing shows it.
    if (bound.ok() && *bound == DiskMatch::conflict)
      return refuse_conflict(store, *volume, has_neighbours);
  }
  if (!failure.ok()) {
    // A volume that is changing size cannot wait for its disk.
    if (rules.rebind || volume->size_bytes() != stored.size_bytes)
      return failure.within(fmt::format("volume \"{}\"", volume->name));
    volume->unchecked_record.set(stored);
    volume->disk.mark_down(present ? Disk::State::unreadable : Disk::State::absent, failure);
  }
  store.volumes.add(std::move(volume));
  return changed;
}

}  // namespace

Result<DeviceInfo> describe_new_volume(const VolumeSetup& setup) {
  if (!setup.device) {
    return setup.absence.ok()
               ? fail(Fault::io, "the disk of volume \"{}\" cannot be opened", setup.name)
               : setup.absence.within(fmt::format("volume.backing of \"{}\"", setup.name));
  }
  DeviceInfo info = setup.device->info();
  TRY(check_volume_limits(setup.name, info, setup.size_bytes));
  if (setup.size_bytes != 0) info.size_bytes = setup.size_bytes;
  return info;
}

Status bind_new_volume(Store& store, VolumeId id, VolumeSetup setup, bool shared) {
  TRY_ASSIGN(DeviceInfo info, describe_new_volume(setup));
  auto volume = std::make_unique<Volume>(store.runtime, id, std::move(setup), std::move(info));
  volume->binding = store.runtime.random();
  if (shared) {
    volume->disk.permit_until(Instant::min());
  } else {
    TRY(take_fingerprint(*volume).within(fmt::format("volume \"{}\"", volume->name)));
  }
  store.volumes.add(std::move(volume));
  return {};
}

Status bind_returned_disk(Store& store, Volume& volume, bool shared) {
  const VolumeRecord stored = volume.record();
  TRY_ASSIGN(const DiskMatch match, match_disk(store, volume, stored, {.shared = shared}));
  if (match == DiskMatch::conflict) return refuse_conflict(store, volume, store.volumes.several());
  if (match != DiskMatch::same) {
    return refuse_disk(volume, "was changed behind the cache",
                       "To use it as it is now, restart the node, which drops the cached copy");
  }
  if (!shared) TRY(take_fingerprint(volume));
  volume.disk.refresh_info();
  // The stored modification stamp must be cleared before the disk is written, or the next start
  // would take our own writes for a change behind the cache.
  volume.unchecked_record.set({});
  return store.stopping ? stopped() : store.checkpoint();
}

Result<bool> bind_volumes(Store& store, std::vector<VolumeSetup> setups,
                          const BindingRules& rules) {
  const std::vector<VolumeRecord> records = store.superblock().volumes;
  std::bitset<kMaxVolumes> kept;
  for (const VolumeRecord& record : records) {
    kept[record.id] = std::any_of(setups.begin(), setups.end(), [&](const VolumeSetup& setup) {
      return setup.name == record.name;
    });
  }
  for (VolumeId id = 0; id < kMaxVolumes; ++id) {
    if (kept[id]) continue;
    if (const uint64_t dirty = store.dirty_bytes(id); dirty > 0) {
      const auto record = std::find_if(records.begin(), records.end(),
                                       [&](const VolumeRecord& r) { return r.id == id; });
      return fail(
          Fault::refused,
          "the cache holds {} of dirty data for volume \"{}\", which the configuration lacks; "
          "put it back and run `dormouse drain` before removing it. If its disk is gone for good, "
          "put it back, start the node, remove it and run `dormouse reload --discard-dirty-data`",
          format_size(dirty), record == records.end() ? "?" : record->name);
    }
    store.sets.invalidate(Range::of_volume(id));
  }

  bool any_changed = false;
  for (VolumeSetup& setup : setups) {
    const auto record = std::find_if(records.begin(), records.end(),
                                     [&](const VolumeRecord& r) { return r.name == setup.name; });
    if (record == records.end()) {
      VolumeId id = 0;
      while (kept.test(id)) ++id;
      kept.set(id);
      TRY(bind_new_volume(store, id, std::move(setup), rules.shared));
      continue;
    }
    TRY_ASSIGN(const bool changed,
               bind_known_volume(store, *record, std::move(setup), rules, setups.size() > 1));
    any_changed |= changed;
  }
  return any_changed;
}

}  // namespace dormouse
