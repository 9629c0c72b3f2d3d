#include "cache/api/offline.h"

#include "cache/binding/binding.h"
#include "cache/read/tier_reader.h"

namespace dormouse {

Result<Superblock> inspect_superblock(Device& device) {
  std::vector<CopyRepair> unused;
  return read_superblock(device, unused);
}

Result<Inspection> inspect_cache(Runtime& runtime, std::unique_ptr<Device> device,
                                 MutableBytes ring_memory) {
  TRY_ASSIGN(const auto store, Store::load(runtime, std::move(device), ring_memory));
  Filler filler(*store, 0, [] {});
  TierReader reader(*store, filler);
  TRY(reader.scrub());
  Ranges lost = reader.lost_ranges();
  return Inspection{store->superblock(), store->memory_lost(), store->dirty(Range::everything()),
                    std::move(lost)};
}

Status rehearse_open(Runtime& runtime, std::unique_ptr<Device> device, MutableBytes ring_memory,
                     std::vector<VolumeSetup> volumes, const BindingRules& rules) {
  // A store writes nothing until it is activated.
  TRY_ASSIGN(const auto store, Store::load(runtime, std::move(device), ring_memory));
  TRY(bind_volumes(*store, std::move(volumes), rules));
  for (const Volume* volume : store->volumes.all()) {
    const Disk& disk = volume->disk;
    if (disk.down() && disk.state() != Disk::State::absent)
      return disk.health().within(fmt::format("volume \"{}\" would be offline", volume->name));
  }
  return {};
}

}  // namespace dormouse
