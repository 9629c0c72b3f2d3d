#include "server/storage/storage.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <sys/sysinfo.h>
#include <unistd.h>

#include <filesystem>

#include "cache/device/nbd_client.h"
#include "replication/role/topology.h"
#include "server/relay/relay_device.h"

namespace dormouse {
namespace {

// The machine's memory, or the control group's limit if that is less.
uint64_t memory_limit() {
  struct sysinfo info {};
  sysinfo(&info);
  uint64_t limit = uint64_t{info.totalram} * info.mem_unit;
  Result<std::string> groups = read_file("/proc/self/cgroup");
  const size_t unified = groups.ok() ? groups->find("0::") : std::string::npos;
  if (unified == std::string::npos) return limit;
  Result<std::string> text =
      read_file("/sys/fs/cgroup" + trimmed(groups->substr(unified + 3)) + "/memory.max");
  const uint64_t group_limit = text.ok() ? std::strtoull(text->c_str(), nullptr, 10) : 0;
  return group_limit > 0 ? std::min(limit, group_limit) : limit;
}

// Creates or fills the cache file if it is missing or empty. Returns true if the file did not
// exist.
Result<bool> create_cache_file(const Config& config) {
  const std::string& path = config.cache_device;
  struct stat status {};
  const bool exists = stat(path.c_str(), &status) == 0;
  if (exists ? !S_ISREG(status.st_mode) || status.st_size != 0 : !may_be_created(path))
    return false;
  if (config.pair.volatile_cache) TRY(make_run_dir(config.run_dir));
  const Descriptor file(open(path.c_str(), O_RDWR | O_CREAT | O_CLOEXEC, S_IRUSR | S_IWUSR));
  if (!file.valid()) return system_failure(errno, "cache.device: cannot create " + path);
  const uint64_t size =
      round_down(config.format.size_bytes != 0 ? config.format.size_bytes : kDefaultCacheFileBytes,
                 kPageBytes);
  if (const int failure = posix_fallocate(file.get(), 0, static_cast<off_t>(size)); failure != 0) {
    std::ignore = exists ? ftruncate(file.get(), 0) : unlink(path.c_str());
    return system_failure(
        failure, fmt::format("cache.size: cannot make {} hold {}", path, format_size(size)));
  }
  const Descriptor directory(
      open(std::filesystem::path(path).parent_path().c_str(), O_RDONLY | O_CLOEXEC));
  if (fsync(file.get()) != 0 || fsync(directory.get()) != 0) return system_failure(errno, path);
  return !exists;
}

Status check_paths_are_plausible(const Config& config, const RingFile& ring,
                                 const std::vector<VolumeSetup>& volumes) {
  if (config.pair.volatile_cache) return {};
  if (ring.left_behind() && !config.format.discard_dirty_data &&
      may_be_created(config.cache_device) && !std::filesystem::exists(config.cache_device)) {
    return fail(Fault::refused,
                "{} does not exist, but this node did not stop cleanly, so it had a cache; correct "
                "cache.device, or give up its writes with `dormouse format --discard-dirty-data`",
                config.cache_device);
  }
  if (config.pair.shared_disks || config.format.overwrite_foreign_data) return {};
  for (const VolumeSetup& volume : volumes) {
    if (!inspect_superblock(*volume.device).ok()) continue;
    return fail(Fault::refused,
                "volume \"{}\": {} holds a Dormouse cache; are cache.device and backing swapped? "
                "To export it anyway, run `dormouse format --overwrite-foreign-data`",
                volume.name, volume.device->info().name);
  }
  return {};
}

}  // namespace

DiskOpener::DiskOpener(Runtime& runtime)
    : runtime_(runtime), spindles_(std::make_shared<Spindles>(runtime)) {}

void DiskOpener::forget_spindles_unused_by(const std::vector<const Volume*>& volumes) {
  spindles_->forget_unused_by(volumes);
}

Result<VolumeSetup> DiskOpener::open(const VolumeConfig& volume, Locking locking,
                                     IfAbsent if_absent) {
  const auto open_backing = [&runtime = runtime_, volume, locking] {
    return volume.tier.empty() ? open_device(volume.backing, locking)
                               : open_relay_device(runtime, {.uris = volume.tier});
  };
  IoThreads threads(runtime_);
  auto device = open_within(runtime_, threads, volume.io_timeout, volume.backing, open_backing);
  // A disk that is in use, or of the wrong kind, does not count as absent: the operator must deal
  // with it.
  const bool absent = device.status().is(Fault::io) || device.status().is(Fault::timeout);
  if (!absent || if_absent == IfAbsent::fail)
    TRY(device.status().within(fmt::format("volume.backing of \"{}\"", volume.name)));
  TRY_ASSIGN(auto spindle, absent ? spindles_->for_absent_disk(volume) : spindles_->find(volume));
  const auto reopen = [open_backing, volume, spindle, spindles = spindles_] {
    auto reopened = open_backing();
    if (reopened.ok()) spindles->note_reopened(volume, spindle);
    return reopened;
  };
  return VolumeSetup{.name = volume.name,
                     .device = absent ? nullptr : std::move(*device),
                     .spindle = std::move(spindle),
                     .mode = volume.mode,
                     .size_bytes = volume.size_bytes,
                     .io_timeout = volume.io_timeout,
                     .reopen = reopen,
                     .absence = device.status(),
                     .location = volume.backing};
}

Result<std::vector<VolumeSetup>> DiskOpener::open_all(const Config& config, IfAbsent if_absent) {
  std::vector<VolumeSetup> setups;
  for (const VolumeConfig& volume : config.volumes) {
    TRY_ASSIGN(VolumeSetup setup, open(volume, config.disk_locking(), if_absent));
    setups.push_back(std::move(setup));
  }
  return setups;
}

bool may_be_created(const std::string& cache_device) {
  return !is_nbd_uri(cache_device) &&
         (!cache_device.starts_with("/dev/") || cache_device.starts_with("/dev/shm/"));
}

Result<std::unique_ptr<Device>> open_cache_device(const Config& config) {
  if (!is_nbd_uri(config.cache_device) && access(config.cache_device.c_str(), F_OK) != 0 &&
      errno == ENOENT) {
    return fail(Fault::invalid,
                "cache.device: {} does not exist; correct the path, or create the cache with "
                "`dormouse format`",
                config.cache_device);
  }
  auto device = open_device(config.cache_device);
  TRY(device.status().within("cache.device"));
  return device;
}

uint64_t predict_memory(const Config& config, const Geometry& geometry) {
  uint64_t kept_for_disks = 0;
  for (const auto& volume : config.volumes) {
    if (is_nbd_uri(volume.backing)) kept_for_disks += NbdClient::kMaxUnflushedBytes;
  }
  return Engine::memory_needed(geometry, ring_bytes_for(config.memory_bytes), config.memory_bytes) +
         config.server_buffer_bytes() + kept_for_disks;
}

Status check_memory(const Config& config, const Geometry& geometry) {
  const uint64_t needed = predict_memory(config, geometry);
  if (needed <= memory_limit()) return {};
  return fail(
      Fault::invalid,
      "this node needs {} of memory ({} for cache.memory, {} for the map of its sets), and has {}; "
      "lower cache.memory, or format with a smaller cache.size or a larger cache.block_size",
      format_size(needed), format_size(config.memory_bytes),
      format_size(Engine::set_map_memory(geometry)), format_size(memory_limit()));
}

Result<Storage> Storage::open(Runtime& runtime, const Config& config, DiskOpener& disks,
                              bool rebind) {
  // A cache in memory is gone after every power cut, so it is formatted again without asking.
  if (config.pair.volatile_cache && !std::filesystem::exists(config.cache_device))
    TRY(format_storage(runtime, config));
  TRY_ASSIGN(auto cache, open_cache_device(config));
  TRY_ASSIGN(auto volumes, disks.open_all(config, rebind ? DiskOpener::IfAbsent::fail
                                                         : DiskOpener::IfAbsent::go_on));
  TRY_ASSIGN(const Superblock superblock, inspect_superblock(*cache));
  TRY(check_memory(config, superblock.geometry));
  TRY_ASSIGN(const bool shared, disks_are_shared(superblock, config.pair));

  TRY_ASSIGN(RingFile ring, RingFile::open(config.run_dir, ring_bytes_for(config.memory_bytes)));
  const EngineOptions options{config.memory_bytes, {.rebind = rebind, .shared = shared}};
  auto engine = Engine::open(runtime, std::move(cache), ring.memory(), std::move(volumes), options);
  if (!engine.ok() && ring.created()) ring.remove();
  TRY(engine);
  return Storage{std::move(ring), std::move(*engine)};
}

Status Storage::close() const {
  TRY(engine->close());
  ring.remove();
  return {};
}

Result<Geometry> format_storage(Runtime& runtime, const Config& config) {
  DiskOpener disks(runtime);
  TRY_ASSIGN(auto volumes, disks.open_all(config));
  TRY_ASSIGN(const RingFile ring, RingFile::open_existing(config.run_dir));
  TRY(check_paths_are_plausible(config, ring, volumes));
  TRY_ASSIGN(const bool created, create_cache_file(config));
  Result<Geometry> geometry = [&]() -> Result<Geometry> {
    auto cache = open_device(config.cache_device);
    TRY(cache.status().within("cache.device"));
    FormatOptions options = config.format;
    options.size_bytes = round_down(options.size_bytes, kPageBytes);
    TRY_ASSIGN(const Geometry planned, plan_cache((*cache)->info(), options));
    TRY(check_memory(config, planned));
    return format_cache(runtime, std::move(*cache), ring.memory(), std::move(volumes), options);
  }();
  if (geometry.ok()) ring.remove();
  if (!geometry.ok() && created) unlink(config.cache_device.c_str());
  return geometry;
}

}  // namespace dormouse
