#include "cache/flow/volume.h"

namespace dormouse {

const char* name_of(WriteMode mode) {
  constexpr std::array kNames{"write-back", "write-through-async", "write-through", "write-around"};
  return kNames.at(static_cast<size_t>(mode));
}

VolumeRecord Volume::record() const {
  return {.id = id,
          .binding = binding,
          .name = name,
          .size_bytes = size_bytes(),
          .identity = disk.info().identity.substr(0, 512),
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
  return *owned_.emplace_back(std::move(volume));
}

}  // namespace dormouse
