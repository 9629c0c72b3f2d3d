#include "cache/flow/volume.h"

namespace dormouse {

const char* name_of(WriteMode mode) {
  constexpr std::array kNames{"write-back", "write-through-async", "write-through", "write-around"};
  return kNames.at(static_cast<size_t>(mode));
}

Volume::Volume(Runtime& runtime, VolumeId volume_id, VolumeSetup setup, DeviceInfo info)
    : id(volume_id),
      name(std::move(setup.name)),
      mode(setup.mode),
      disk(runtime, std::move(info), std::move(setup.device), std::move(setup.spindle),
           setup.io_timeout, std::move(setup.reopen)),
      fold_lock(runtime),
      write_through_lock(runtime) {}

VolumeRecord Volume::record() const {
  if (std::optional<VolumeRecord> stored = unseen_disk.get()) return std::move(*stored);
  return {.id = id,
          .binding = binding,
          .name = name,
          .size_bytes = size_bytes(),
          .identity = disk.info().identity.substr(0, kMaxIdentityBytes),
          .location_checksum = checksum(text_bytes(disk.info().name), 0),
          .samples = disk.fingerprint()};
}

Volume* Volumes::find(std::string_view name) const {
  for (Volume* volume : all()) {
    if (volume->name == name) return volume;
  }
  return nullptr;
}

Volume& Volumes::at(Address address) const {
  Volume* volume = last_listed_.at(volume_of(address));
  CHECK(volume != nullptr);
  return *volume;
}

std::vector<Volume*> Volumes::all() const {
  std::vector<Volume*> found;
  for (Volume* volume : listed_) {
    if (volume != nullptr) found.push_back(volume);
  }
  return found;
}

Volume& Volumes::add(std::unique_ptr<Volume> volume) {
  const Lock lock(mutex_);
  last_listed_.at(volume->id) = volume.get();
  listed_.at(volume->id) = volume.get();
  ++count_;
  return *owned_.emplace_back(std::move(volume));
}

void Volumes::unlist(VolumeId id) {
  if (listed_.at(id).exchange(nullptr) != nullptr) --count_;
}

}  // namespace dormouse
