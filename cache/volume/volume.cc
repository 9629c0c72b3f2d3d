#include "cache/volume/volume.h"

namespace dormouse {

const char* name_of(WriteMode mode) {
  constexpr std::array kNames{"write-back", "write-through-async", "write-through", "write-around"};
  return kNames.at(static_cast<size_t>(mode));
}

Status check_volume_limits(const std::string& name, const DeviceInfo& disk, uint64_t size_bytes) {
  if (size_bytes > disk.size_bytes) {
    return fail(Fault::invalid,
                "volume \"{}\": volume.size is {} bytes, but {} has only {}; lower it, or use a "
                "larger disk",
                name, size_bytes, disk.name, disk.size_bytes);
  }
  if (size_bytes == 0) size_bytes = disk.size_bytes;
  if (size_bytes > 0 && size_bytes <= kMaxVolumeBytes) return {};
  return fail(Fault::invalid, "volume \"{}\": {} has {}; a volume needs 1 byte to {}", name,
              disk.name, format_size(size_bytes), format_size(kMaxVolumeBytes));
}

Volume::Volume(Runtime& runtime, VolumeId volume_id, VolumeSetup setup, DeviceInfo info)
    : id(volume_id),
      name(std::move(setup.name)),
      mode(setup.mode),
      disk(runtime, std::move(info), std::move(setup.device), std::move(setup.spindle),
           setup.io_timeout, std::move(setup.reopen)),
      compaction_lock(runtime),
      write_through_lock(runtime) {}

VolumeRecord Volume::record() const {
  if (std::optional<VolumeRecord> stored = unchecked_record.get()) return std::move(*stored);
  return {.id = id,
          .binding = binding,
          .name = name,
          .size_bytes = size_bytes(),
          .identity = disk.info().identity.substr(0, kMaxIdentityBytes),
          .location_checksum = checksum(text_bytes(disk.info().name), 0),
          .samples = disk.fingerprint()};
}

const Volume* Volumes::find(std::string_view name) const {
  for (const Volume* volume : all()) {
    if (volume->name == name) return volume;
  }
  return nullptr;
}

Volume& Volumes::last_listed(VolumeId id) const {
  Volume* volume = last_listed_.at(id);
  CHECK(volume != nullptr);
  return *volume;
}

Volume& Volumes::writable(const Volume& volume) {
  // Every Volume is created non-const by add(), so the cast is sound.
  return const_cast<Volume&>(volume);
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

std::string Volumes::describe(const Ranges& ranges) const {
  constexpr size_t kShown = 8;
  std::string text;
  for (size_t i = 0; i < std::min(ranges.size(), kShown); ++i) {
    const Volume* volume = find(volume_of(ranges[i].begin));
    text +=
        fmt::format("{}\"{}\" at {}+{}", i == 0 ? "" : ", ", volume != nullptr ? volume->name : "?",
                    offset_of(ranges[i].begin), ranges[i].size());
  }
  return ranges.size() > kShown ? fmt::format("{} and {} more", text, ranges.size() - kShown)
                                : text;
}

Status Volumes::fail_if_lost(const Ranges& lost) const {
  if (lost.empty()) return {};
  return fail(Fault::corrupt, "dirty data is corrupt in the cache: {}; write those ranges again",
              describe(lost));
}

}  // namespace dormouse
