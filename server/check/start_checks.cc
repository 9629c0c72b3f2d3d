#include "server/check/start_checks.h"

#include <sys/statvfs.h>
#include <unistd.h>

#include <filesystem>
#include <sstream>

#include "replication/role/topology.h"

namespace dormouse {
namespace {

bool is_runnable(const std::filesystem::path& program) {
  std::error_code error;
  return std::filesystem::is_regular_file(program, error) && access(program.c_str(), X_OK) == 0;
}

// Returns how much a start would have to allocate in the run directory.
Result<uint64_t> run_dir_bytes_needed(const Config& config) {
  TRY_ASSIGN(const RingFile ring, RingFile::open_existing(config.run_dir));
  uint64_t bytes = ring.left_behind() ? 0 : kPageBytes + ring_bytes_for(config.memory_bytes);
  if (config.pair.volatile_cache && access(config.cache_device.c_str(), F_OK) != 0)
    bytes += config.format.size_bytes != 0 ? config.format.size_bytes : kDefaultCacheFileBytes;
  return bytes;
}

}  // namespace

Status check_run_dir(const Config& config) {
  std::error_code error;
  std::filesystem::path existing = config.run_dir;
  while (!std::filesystem::exists(existing, error) && existing.has_relative_path())
    existing = existing.parent_path();
  if (!std::filesystem::is_directory(existing, error))
    return fail(Fault::invalid, "node.run_dir: {} is not a directory", existing.string());
  if (access(existing.c_str(), W_OK | X_OK) != 0) {
    return fail(Fault::refused, "{}; choose another, or run this as the node's user",
                system_failure(errno, "node.run_dir: cannot write " + existing.string()).message());
  }
  TRY_ASSIGN(const uint64_t needed, run_dir_bytes_needed(config));
  struct statvfs space {};
  // A file system without a limit, such as ramfs, says that it has no blocks.
  if (statvfs(existing.c_str(), &space) != 0 || space.f_blocks == 0) return {};
  const uint64_t free_bytes = uint64_t{space.f_bavail} * space.f_frsize;
  if (free_bytes >= needed) return {};
  return fail(Fault::no_space,
              "node.run_dir: no room: the node needs {} in {}, which has {} free; enlarge it, or "
              "choose another",
              format_size(needed), existing.string(), format_size(free_bytes));
}

Status check_addresses_are_distinct(const Config& config) {
  std::vector<std::pair<const char*, Endpoint>> wanted{{"node.listen", config.listen}};
  if (config.http) wanted.emplace_back("node.http", *config.http);
  if (config.pair.paired) wanted.emplace_back("pair.listen", config.pair.listen);
  const auto is_wildcard = [](const std::string& host) {
    return host == "0.0.0.0" || host == "::";
  };
  for (const auto& [key, one] : wanted) {
    for (const auto& [other_key, other] : wanted) {
      if (&one != &other && one.port == other.port &&
          (one.host == other.host || is_wildcard(one.host)))
        return fail(Fault::invalid, "{}: has the port of {}; give each its own", key, other_key);
    }
  }
  return {};
}

Status check_cache_may_be_missing(const Config& config) {
  if (config.pair.volatile_cache) return {};
  if (auto ring = RingFile::open_existing(config.run_dir); ring.ok() && ring->left_behind()) {
    return fail(Fault::refused,
                "cache.device: {} does not exist, but this node did not stop cleanly, so it had a "
                "cache; correct the path",
                config.cache_device);
  }
  const std::string directory = std::filesystem::path(config.cache_device).parent_path();
  if (access(directory.c_str(), W_OK | X_OK) == 0) return {};
  return system_failure(errno, "cache.device: cannot create a file in " + directory);
}

Status rehearse_recovery(Runtime& runtime, const Config& config, std::vector<VolumeSetup> volumes) {
  TRY_ASSIGN(auto device, open_cache_device(config));
  TRY_ASSIGN(const RingFile ring, RingFile::open_existing(config.run_dir));
  TRY_ASSIGN(const Superblock superblock, inspect_superblock(*device));
  TRY_ASSIGN(const bool shared, disks_are_shared(superblock, config.pair));
  return rehearse_open(runtime, std::move(device), ring.memory(), std::move(volumes),
                       {.shared = shared});
}

Status check_program(const Command& command) {
  if (command.empty()) return {};
  const std::string& program = command[0];
  if (program.find('/') != std::string::npos) {
    if (is_runnable(program)) return {};
    return fail(Fault::invalid, "{} is missing or not executable; install it, or correct the path",
                program);
  }
  const char* path = secure_getenv("PATH");
  std::istringstream directories(path != nullptr ? path : "/bin:/usr/bin");
  for (std::string directory; std::getline(directories, directory, ':');) {
    if (is_runnable(std::filesystem::path(directory) / program)) return {};
  }
  return fail(Fault::invalid, "{} is not in PATH; install it, or give its whole path", program);
}

}  // namespace dormouse
