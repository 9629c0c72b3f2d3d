#include "cache/api/offline.h"

#include "cache/binding/binding.h"
#include "cache/device/borrowed_device.h"
#include "cache/recovery/recover.h"

namespace dormouse {
namespace {

// Every file system, partition table and RAID format marks one end of its device.
Status check_blank(Device& device) {
  const uint64_t size = device.info().size_bytes;
  const Buffer bytes(MiB);
  for (const uint64_t offset : {uint64_t{0}, round_down(size - MiB, kPageBytes)}) {
    TRY(device.read(offset, bytes.span()));
    if (all_zero(bytes.span())) continue;
    return fail(Fault::refused,
                "{} holds data that is not a Dormouse cache; check cache.device, or destroy that "
                "data with `dormouse format --overwrite-foreign-data`",
                device.info().name);
  }
  return {};
}

Status check_nothing_is_lost(Runtime& runtime, Device& device, MutableBytes ring_memory,
                             const FormatOptions& options) {
  auto old = recover_cache(runtime, std::make_unique<BorrowedDevice>(device), ring_memory);
  if (old.status().is(Fault::invalid))
    return options.overwrite_foreign_data ? Status() : check_blank(device);
  if (options.discard_dirty_data) return {};
  if (!old.ok()) {
    return fail(
        Fault::refused,
        "{}. It may hold dirty data; to give that up, run `dormouse format --discard-dirty-data`",
        old.status().message());
  }
  const uint64_t dirty = old->store->dirty(Range::everything()).bytes();
  if (dirty == 0) return {};
  return fail(Fault::refused,
              "{} holds {} of dirty data that is on no disk yet; run `dormouse drain` first, or "
              "lose it with `dormouse format --discard-dirty-data`",
              device.info().name, format_size(dirty));
}

}  // namespace

Result<Geometry> plan_cache(const DeviceInfo& info, const FormatOptions& options) {
  if (options.size_bytes > info.size_bytes) {
    return fail(Fault::invalid, "cache.size is {}, but {} has only {}",
                format_size(options.size_bytes), info.name, format_size(info.size_bytes));
  }
  if (info.sector_bytes > std::min(options.block_bytes, kPageBytes)) {
    return fail(Fault::invalid,
                "{} has {}-byte sectors; they may be no larger than cache.block_size or 4 KiB",
                info.name, info.sector_bytes);
  }
  return Geometry::plan(options.size_bytes != 0 ? options.size_bytes : info.size_bytes,
                        options.block_bytes, options.set_bytes, options.log_bytes);
}

Result<Geometry> format_cache(Runtime& runtime, std::unique_ptr<Device> device,
                              MutableBytes ring_memory, std::vector<VolumeSetup> volumes,
                              const FormatOptions& options) {
  Superblock superblock{.cache_id = runtime.random()};
  TRY_ASSIGN(superblock.geometry, plan_cache(device->info(), options));
  for (VolumeSetup& setup : volumes) {
    TRY_ASSIGN(DeviceInfo info, describe_new_volume(setup));
    Volume volume(runtime, static_cast<VolumeId>(superblock.volumes.size()), std::move(setup),
                  std::move(info));
    volume.binding = runtime.random();
    // No fingerprint yet: nothing is cached, so the disk may still be filled before the first
    // start.
    superblock.volumes.push_back(volume.record());
  }
  TRY(check_nothing_is_lost(runtime, *device, ring_memory, options));

  std::vector<CopyRepair> repairs;
  std::ignore = read_superblock(*device, repairs);
  TRY(apply_repairs(*device, repairs));
  const Buffer encoded = encode_superblock(superblock);
  TRY(write_superblock(*device, 0, encoded));
  TRY(write_superblock(*device, 1, encoded));
  return superblock.geometry;
}

}  // namespace dormouse
