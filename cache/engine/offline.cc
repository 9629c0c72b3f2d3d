#include "cache/api/offline.h"

#include "cache/read/tier_reader.h"
#include "cache/recovery/recover.h"

namespace dormouse {

Result<Superblock> inspect_superblock(Device& device) {
  std::vector<CopyRepair> unused;
  return read_superblock(device, unused);
}

Result<Inspection> inspect_cache(Runtime& runtime, std::unique_ptr<Device> device,
                                 MutableBytes ring_memory) {
  TRY_ASSIGN(const RecoveredCache cache, recover_cache(runtime, std::move(device), ring_memory));
  Store& store = *cache.store;
  Filler filler(store, 0, [] {});
  TierReader reader(store, filler);
  TRY(reader.scrub());
  Ranges lost = reader.lost_ranges();
  return Inspection{store.superblock(), cache.ring_lost, store.dirty(Range::everything()),
                    std::move(lost)};
}

Status rehearse_open(Runtime& runtime, std::unique_ptr<Device> device, MutableBytes ring_memory,
                     std::vector<VolumeSetup> volumes, const BindingRules& rules) {
  // Recovery writes nothing before finish_recovery().
  TRY_ASSIGN(RecoveredCache cache, recover_cache(runtime, std::move(device), ring_memory));
  TRY(recover_volumes(cache, std::move(volumes), rules));
  for (const Volume* volume : cache.store->volumes.all()) {
    const Disk& disk = volume->disk;
    if (disk.down() && disk.state() != Disk::State::absent)
      return disk.health().within(fmt::format("volume \"{}\" would be offline", volume->name));
  }
  return {};
}

}  // namespace dormouse
