#include "cache/binding/binding.h"

#include <bitset>

#include "cache/hdd/fingerprint.h"

namespace dormouse {
namespace {

// What the checks make of a disk that they do not refuse.
enum class Verdict {
  same,
  copy,      // accepted by rebind, and equal to the cache wherever that can be told
  changed,   // the right disk, written behind the cache
  conflict,  // the same, while the cache holds dirty data for it
};

// A dirty place may have been written back just before a crash, and so proves nothing.
Result<bool> fingerprint_matches(Store& store, Volume& volume, const VolumeRecord& stored) {
  TRY_ASSIGN(const std::vector<uint32_t> found, volume.disk.read_fingerprint(stored.size_bytes));
  const Ranges places = fingerprint_ranges(stored.size_bytes);
  for (size_t i = 0; i < std::min(found.size(), stored.samples.size()); ++i) {
    if (found[i] == stored.samples[i] || found[i] == 0 || stored.samples[i] == 0) continue;
    if (store.dirty(Range::sized(address_of(volume.id, places[i].begin), places[i].size())).empty())
      return false;
  }
  return true;
}

// The first of the cache's clean blocks that the disk differs from, if any. Those are what was used
// lately, which is where an older copy of the disk is behind.
Result<Range> first_difference(Store& store, Volume& volume, Range range) {
  RangeSet clean;
  clean.add(store.sets.blocks(range, SetStore::Want::all));
  for (const Range run : store.dirty(range).within()) clean.remove(run);
  if (clean.empty()) return Range();
  store.runtime.info("volume \"{}\": comparing {} of cached data with {}", volume.name,
                     format_size(clean.bytes()), volume.disk.info().name);
  const Buffer cached(store.geometry.set_bytes);
  const Buffer on_disk(store.geometry.set_bytes);
  for (const Range run : clean.within()) {
    for (const Range part : Pieces(run, store.geometry.set_bytes)) {
      const Range blocks = part.widen(store.geometry.block_bytes);
      const SetStore::Found found =
          store.sets.read(blocks, cached.span(0, blocks.size()), SetStore::Want::all);
      TRY(volume.disk.inspect(blocks, on_disk.span(0, blocks.size())));
      for (const Range sound : found.clean) {
        for (const Range block : Pieces(sound.clip(part), store.geometry.block_bytes)) {
          if (!same_bytes(blocks.slice(cached.span(), block), blocks.slice(on_disk.span(), block)))
            return block;
        }
      }
    }
  }
  return Range();
}

Status refuse_disk(const Volume& volume, const std::string& why, const std::string& remedy) {
  return fail(Fault::refused, "volume \"{}\": {} {}. Nothing was written. {}", volume.name,
              volume.disk.device_info().name, why, remedy);
}

// Whether the disk is where, or what, the record says. Reads nothing.
Result<bool> check_identity(const Volume& volume, const VolumeRecord& stored,
                            const BindingRules& rules) {
  const DeviceInfo found = volume.disk.device_info();
  const auto refuse = [&](const std::string& why) {
    return refuse_disk(volume, why,
                       "Put the right disk in `backing`; if this is the same disk, copied, moved "
                       "or grown, run `dormouse rebind`");
  };
  if (found.size_bytes < stored.size_bytes) {
    return refuse(fmt::format("has {} bytes, but the cache belongs to a disk of {}",
                              found.size_bytes, stored.size_bytes));
  }
  const std::string identity = found.identity.substr(0, kMaxIdentityBytes);
  const bool identified = !identity.empty() && !stored.identity.empty();
  if (identified && identity != stored.identity && !rules.rebind) {
    return refuse(fmt::format("is not the disk this cache belongs to (it is \"{}\", not \"{}\")",
                              identity, stored.identity));
  }
  const bool same_disk = identified
                             ? identity == stored.identity
                             : checksum(text_bytes(found.name), 0) == stored.location_checksum;
  if (rules.shared && !same_disk && !rules.rebind)
    return refuse("is not where this cache's disk was, and has no identity to be known by");
  return same_disk;
}

// Fault::refused for the wrong disk. Any other failure is one to read it.
Result<Verdict> check_disk(Store& store, Volume& volume, const VolumeRecord& stored,
                           const BindingRules& rules) {
  TRY_ASSIGN(const bool same_disk, check_identity(volume, stored, rules));
  if (rules.shared) return Verdict::same;
  TRY_ASSIGN(bool same_contents, fingerprint_matches(store, volume, stored));
  const char* const or_format =
      "Put the right disk in `backing`, or `dormouse format` the cache for this one";
  if (!same_contents && !same_disk)
    return refuse_disk(volume, "does not hold what the disk this cache belongs to held", or_format);
  bool touched = false;
  if (stored.modification_stamp != 0 && same_disk) {
    TRY_ASSIGN(const uint64_t stamp, volume.disk.modification_stamp());
    touched = stamp != stored.modification_stamp;
  }
  if (same_contents && rules.rebind) {
    const Range range = Range::sized(address_of(volume.id, 0), stored.size_bytes);
    TRY_ASSIGN(const Range difference, first_difference(store, volume, range));
    if (difference.empty()) return same_disk && !touched ? Verdict::same : Verdict::copy;
    if (!same_disk) {
      return refuse_disk(volume,
                         fmt::format("differs at byte {} from the disk this cache belongs to, as "
                                     "an older copy would",
                                     offset_of(difference.begin)),
                         or_format);
    }
    same_contents = false;
  }
  if (same_contents && !touched) return Verdict::same;
  return store.dirty(Range::of_volume(volume.id)).empty() ? Verdict::changed : Verdict::conflict;
}

// A format would drop the dirty data of the other volumes too.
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

// Checks the disk of a known volume, and gives the volume the size that it is to have. After a
// conflict nothing has been done.
Result<Verdict> bind_known_disk(Store& store, Volume& volume, const VolumeRecord& stored,
                                uint64_t size_bytes, const BindingRules& rules) {
  TRY_ASSIGN(const Verdict verdict, check_disk(store, volume, stored, rules));
  if (verdict == Verdict::conflict) return verdict;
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
  if (verdict == Verdict::changed) {
    store.runtime.warn("volume \"{}\": {} was changed behind the cache; dropping the cached copy",
                       volume.name, volume.disk.info().name);
    store.sets.invalidate(Range::of_volume(volume.id));
  }
  if (verdict != Verdict::same) volume.binding = store.runtime.random();
  return verdict;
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

// True if its disk had changed.
Result<bool> bind_known_volume(Store& store, VolumeRecord stored, VolumeSetup setup,
                               const BindingRules& rules, bool has_neighbours) {
  if (setup.size_bytes != 0 && setup.size_bytes < stored.size_bytes) {
    if (store.superblock().map_written) {
      return fail(Fault::refused,
                  "volume \"{}\" has {} bytes, and a volume.size of {} would cut off its end; "
                  "raise or remove volume.size, or drain and format the cache",
                  setup.name, stored.size_bytes, setup.size_bytes);
    }
    stored.size_bytes = setup.size_bytes;  // nobody has seen it yet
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
    Result<Verdict> bound = bind_known_disk(store, *volume, stored, size_bytes, rules);
    failure = bound.status();
    if (failure.is(Fault::refused)) return failure;
    changed = bound.ok() && *bound != Verdict::same;
    // The cache may be an old copy, whose other volumes are as stale without showing it.
    if (bound.ok() && *bound == Verdict::conflict)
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
  TRY_ASSIGN(const Verdict verdict, check_disk(store, volume, stored, {.shared = shared}));
  if (verdict == Verdict::conflict) return refuse_conflict(store, volume, store.volumes.several());
  if (verdict != Verdict::same) {
    return refuse_disk(volume, "was changed behind the cache",
                       "To use it as it is now, restart the node, which drops the cached copy");
  }
  if (!shared) TRY(take_fingerprint(volume));
  volume.disk.refresh_info();
  // The modification stamp must leave the superblock before the disk is written.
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
