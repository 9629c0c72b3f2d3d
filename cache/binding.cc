#include "cache/binding.h"

#include <bitset>

#include "cache/hdd/fingerprint.h"

namespace dormouse {
namespace {

// A dirty place may have been written back just before a crash, and so proves nothing.
Result<bool> fingerprint_matches(Store& store, Volume& volume, const VolumeRecord& stored) {
  TRY_ASSIGN(const std::vector<uint32_t> found, volume.disk.read_fingerprint(stored.size_bytes));
  const Ranges places = fingerprint_places(stored.size_bytes);
  for (size_t i = 0; i < std::min(found.size(), stored.samples.size()); ++i) {
    if (found[i] == stored.samples[i] || found[i] == 0 || stored.samples[i] == 0) continue;
    if (store.dirty(Range::sized(address_of(volume.id, places[i].begin), places[i].size())).empty())
      return false;
  }
  return true;
}

// True if the disk is the right one but has been changed.
Result<bool> check_disk(Store& store, Volume& volume, const VolumeRecord& stored,
                        const BindingRules& rules) {
  const VolumeRecord found = volume.record();
  const std::string& location = volume.disk.info().name;
  const auto refuse = [&](const std::string& why) {
    return fail(
        Fault::refused,
        "volume \"{}\": {} {}. Nothing was written. Put the right disk in `backing`; if this "
        "is the same disk, copied, moved or grown, run `dormouse rebind`",
        volume.name, location, why);
  };
  if (found.size_bytes < stored.size_bytes ||
      (found.size_bytes != stored.size_bytes && !rules.rebind)) {
    return refuse(fmt::format("has {} bytes, but the cache belongs to a disk of {}",
                              found.size_bytes, stored.size_bytes));
  }
  const bool identified = !found.identity.empty() && !stored.identity.empty();
  if (identified && found.identity != stored.identity && !rules.rebind) {
    return refuse(fmt::format("is not the disk this cache belongs to (it is \"{}\", not \"{}\")",
                              found.identity, stored.identity));
  }
  const bool same_disk = identified ? found.identity == stored.identity
                                    : found.location_checksum == stored.location_checksum;
  if (rules.shared && !same_disk && !rules.rebind)
    return refuse("is not where this cache's disk was, and has no identity to be known by");
  if (rules.shared) return false;
  TRY_ASSIGN(const bool same_contents, fingerprint_matches(store, volume, stored));
  if (!same_contents && !same_disk) {
    return fail(
        Fault::refused,
        "volume \"{}\": {} does not hold what the disk this cache belongs to held. Nothing was "
        "written. Put the right disk in `backing`, or `dormouse format` the cache for this one",
        volume.name, location);
  }
  const bool touched = !rules.rebind && stored.modification_stamp != 0 && same_disk &&
                       stored.modification_stamp != volume.disk.modification_stamp();
  if (same_contents && !touched) return false;
  if (const uint64_t dirty = store.dirty(Range::of_volume(volume.id)).bytes(); dirty > 0) {
    return fail(
        Fault::refused,
        "volume \"{}\": {} was changed behind the cache, which holds {} of dirty data for it. "
        "Nothing was written. If only its timestamp changed, run `dormouse rebind`; to keep "
        "the disk as it is, run `dormouse format --discard-dirty-data`",
        volume.name, location, format_size(dirty));
  }
  store.runtime.warn("volume \"{}\": {} was changed behind the cache; dropping the cached copy",
                     volume.name, location);
  return true;
}

Status take_into_use(Store& store, std::unique_ptr<Volume> volume, bool shared) {
  if (shared) {
    volume->disk.permit_until(Instant::min());
  } else {
    TRY_ASSIGN(auto samples, volume->disk.read_fingerprint(volume->size_bytes()));
    volume->disk.set_fingerprint(std::move(samples));
  }
  store.volumes.add(std::move(volume));
  return {};
}

}  // namespace

Status bind_new_volume(Store& store, VolumeId id, VolumeSetup setup, bool shared) {
  auto volume = std::make_unique<Volume>(store.runtime, id, std::move(setup));
  volume->binding = store.runtime.random();
  return take_into_use(store, std::move(volume), shared);
}

Status check_volume_limits(const std::string& name, const DeviceInfo& disk) {
  if (disk.size_bytes > 0 && disk.size_bytes <= kMaxVolumeBytes) return {};
  return fail(Fault::invalid, "volume \"{}\": {} has {}; a volume needs 1 byte to {}", name,
              disk.name, format_size(disk.size_bytes), format_size(kMaxVolumeBytes));
}

Result<bool> bind_volumes(Store& store, std::vector<VolumeSetup> setups,
                          const BindingRules& rules) {
  const std::vector<VolumeRecord> records = store.root().volumes;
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
          "put it back and run `dormouse drain` before removing it",
          format_size(dirty), record == records.end() ? "?" : record->name);
    }
    store.sets.invalidate(Range::of_volume(id));
  }

  bool any_changed = false;
  for (VolumeSetup& setup : setups) {
    TRY(check_volume_limits(setup.name, setup.device->info()));
    const auto record = std::find_if(records.begin(), records.end(),
                                     [&](const VolumeRecord& r) { return r.name == setup.name; });
    if (record == records.end()) {
      VolumeId id = 0;
      while (kept.test(id)) ++id;
      kept.set(id);
      TRY(bind_new_volume(store, id, std::move(setup), rules.shared));
      continue;
    }
    auto volume = std::make_unique<Volume>(store.runtime, record->id, std::move(setup));
    TRY_ASSIGN(const bool changed, check_disk(store, *volume, *record, rules));
    // The last block was padded with zeroes, where a disk that has grown may have data.
    const Range padded = Range::sized(address_of(record->id, record->size_bytes), 0)
                             .widen(store.geometry.block_bytes);
    if (record->size_bytes != volume->size_bytes() && !store.dirty(padded).empty()) {
      return fail(Fault::refused, "volume \"{}\": drain it at its old size before growing it",
                  volume->name);
    }
    if (changed || record->size_bytes != volume->size_bytes())
      store.sets.invalidate(changed ? Range::of_volume(record->id) : padded);
    any_changed |= changed;
    volume->binding = changed ? store.runtime.random() : record->binding;
    TRY(take_into_use(store, std::move(volume), rules.shared));
  }
  return any_changed;
}

}  // namespace dormouse
