#include "cache/binding/disk_match.h"

#include "cache/hdd/fingerprint.h"

namespace dormouse {
namespace {

// A sample whose range is dirty proves nothing, because the range may have been written back just
// before a crash. A sample of 0 could not be read.
Result<bool> fingerprint_matches(Store& store, Volume& volume, const VolumeRecord& stored) {
  TRY_ASSIGN(const std::vector<uint32_t> found, volume.disk.read_fingerprint(stored.size_bytes));
  const Ranges sampled = fingerprint_ranges(stored.size_bytes);
  for (size_t i = 0; i < std::min(found.size(), stored.samples.size()); ++i) {
    if (found[i] == stored.samples[i] || found[i] == 0 || stored.samples[i] == 0) continue;
    if (store.dirty(Range::sized(address_of(volume.id, sampled[i].begin), sampled[i].size()))
            .empty())
      return false;
  }
  return true;
}

// Returns the first clean block of the cache that differs from the disk, or an empty range. The
// cached blocks were used recently, so they are where an older copy of the disk would differ.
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

// Returns whether the disk has the identity on record or, if it has none, the location. It reads
// nothing, and refuses a disk that cannot be the cache's.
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

}  // namespace

Status refuse_disk(const Volume& volume, const std::string& why, const std::string& remedy) {
  return fail(Fault::refused, "volume \"{}\": {} {}. Nothing was written. {}", volume.name,
              volume.disk.device_info().name, why, remedy);
}

Result<DiskMatch> match_disk(Store& store, Volume& volume, const VolumeRecord& stored,
                             const BindingRules& rules) {
  TRY_ASSIGN(const bool same_disk, check_identity(volume, stored, rules));
  if (rules.shared) return DiskMatch::same;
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
    if (difference.empty()) return same_disk && !touched ? DiskMatch::same : DiskMatch::copy;
    if (!same_disk) {
      return refuse_disk(volume,
                         fmt::format("differs at byte {} from the disk this cache belongs to, as "
                                     "an older copy would",
                                     offset_of(difference.begin)),
                         or_format);
    }
    same_contents = false;
  }
  if (same_contents && !touched) return DiskMatch::same;
  return store.dirty(Range::of_volume(volume.id)).empty() ? DiskMatch::changed
                                                          : DiskMatch::conflict;
}

}  // namespace dormouse
