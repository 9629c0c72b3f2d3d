#include "server/frontend/host_limits.h"

#include <pthread.h>
#include <sys/resource.h>
#include <unistd.h>

#include <algorithm>
#include <charconv>
#include <filesystem>
#include <fstream>
#include <sstream>
#include <vector>

#include "cache/base/bytes.h"

namespace dormouse {
namespace {

using Path = std::filesystem::path;
using Figure = std::optional<uint64_t>;

// This is enough for a peer's session, a compaction, a hook's processes and a few commands at once.
constexpr uint64_t kSpareTasks = 40;
// Each connection to the peer or to the control socket takes four descriptors.
constexpr uint64_t kSpareDescriptors = 256;
constexpr uint64_t kSpareMappings = 2048;
constexpr uint64_t kSpareMemoryBytes = 16 * MiB;
// This covers a thread's kernel stack, and the part of its own stack that it touches.
constexpr uint64_t kThreadMemoryBytes = 64 * KiB;
// A thread maps its stack and a guard page.
constexpr uint64_t kMappingsPerThread = 2;

std::string text_of(const Path& path) {
  std::ostringstream text;
  text << std::ifstream(path).rdbuf();
  return text.str();
}

Figure leading_number(std::string_view text) {
  text.remove_prefix(std::min(text.find_first_not_of(" \t"), text.size()));
  uint64_t value = 0;
  const auto parsed = std::from_chars(text.data(), text.data() + text.size(), value);
  return parsed.ec == std::errc() ? Figure(value) : std::nullopt;
}

Figure number_in(const Path& path) { return leading_number(text_of(path)); }

Figure number_after(std::string_view text, std::string_view label) {
  const size_t at = text.find(label);
  return at == std::string_view::npos ? std::nullopt
                                      : leading_number(text.substr(at + label.size()));
}

Figure kib_after(std::string_view text, std::string_view label) {
  const Figure count = number_after(text, label);
  return count ? Figure(*count * KiB) : std::nullopt;
}

Figure resource_limit(int resource) {
  rlimit limit{};
  return getrlimit(resource, &limit) == 0 && limit.rlim_cur != RLIM_INFINITY
             ? Figure(limit.rlim_cur)
             : std::nullopt;
}

Status check_fits(Figure used, uint64_t wanted, Figure limit, const char* what,
                  std::string_view limit_name) {
  if (!used || !limit || *used + wanted <= *limit) return {};
  return fail(Fault::refused, "{} are running out ({} is {})", what, limit_name, *limit);
}

// Returns the directories of this process's control group and of the groups above it, for either
// version of cgroups.
std::vector<Path> control_groups(const std::string& controller) {
  std::vector<Path> groups;
  std::istringstream lines(text_of("/proc/self/cgroup"));
  for (std::string line; std::getline(lines, line);) {
    const size_t first = line.find(':');
    const size_t second = line.find(':', first + 1);
    if (second == std::string::npos) continue;
    const std::string controllers = line.substr(first + 1, second - first - 1);
    if (!controllers.empty() && controllers != controller) continue;
    groups.push_back(Path("/sys/fs/cgroup") / controllers);
    for (const Path& name : Path(line.substr(second + 1)).relative_path())
      groups.push_back(groups.back() / name);
  }
  return groups;
}

uint64_t tasks_of_this_user() {
  uint64_t tasks = 0;
  std::error_code error;
  for (std::filesystem::directory_iterator entry("/proc", error), end; entry != end;
       entry.increment(error)) {
    if (!leading_number(entry->path().filename().string())) continue;
    const std::string status = text_of(entry->path() / "status");
    if (number_after(status, "\nUid:") == getuid())
      tasks += number_after(status, "\nThreads:").value_or(0);
  }
  return tasks;
}

Status check_tasks(uint64_t threads) {
  const uint64_t wanted = threads + kSpareTasks;
  const Figure on_host = number_after(text_of("/proc/loadavg"), "/");
  TRY(check_fits(on_host, wanted, number_in("/proc/sys/kernel/threads-max"), "tasks",
                 "kernel.threads-max"));
  // The lowest process ids are never used again.
  constexpr uint64_t kReservedIds = 300;
  TRY(check_fits(on_host, wanted + kReservedIds, number_in("/proc/sys/kernel/pid_max"), "tasks",
                 "kernel.pid_max"));
  for (const Path& group : control_groups("pids")) {
    TRY(check_fits(number_in(group / "pids.current"), wanted, number_in(group / "pids.max"),
                   "tasks", "TasksMax or " + (group / "pids.max").string()));
  }
  // RLIMIT_NPROC does not apply to root. Counting this user's tasks is slow, and is needless while
  // the whole host stays below the limit.
  const Figure limit = resource_limit(RLIMIT_NPROC);
  if (getuid() == 0 || !limit || (on_host && *on_host + wanted <= *limit)) return {};
  return check_fits(tasks_of_this_user(), wanted, limit, "tasks", "LimitNPROC or `ulimit -u`");
}

Status check_descriptors(uint64_t descriptors) {
  const Figure limit = resource_limit(RLIMIT_NOFILE);
  const uint64_t wanted = descriptors + std::min(kSpareDescriptors, limit.value_or(UINT64_MAX) / 4);
  std::error_code error;
  uint64_t open = 0;
  for (std::filesystem::directory_iterator entry("/proc/self/fd", error), end; entry != end;
       entry.increment(error))
    ++open;
  TRY(check_fits(error == std::errc::too_many_files_open ? limit : open, wanted, limit,
                 "file descriptors", "LimitNOFILE or `ulimit -n`"));
  return check_fits(number_in("/proc/sys/fs/file-nr"), wanted, number_in("/proc/sys/fs/file-max"),
                    "file descriptors", "fs.file-max");
}

Status check_mappings(uint64_t threads, const std::string& own_status) {
  const Figure limit = number_in("/proc/sys/vm/max_map_count");
  const uint64_t wanted = threads * kMappingsPerThread + kSpareMappings;
  // Counting the mappings is slow, so it is skipped if there would be room even with a mapped
  // buffer for every thread.
  const uint64_t at_most =
      number_after(own_status, "\nThreads:").value_or(0) * (kMappingsPerThread + 1) +
      kSpareMappings;
  if (!limit || at_most + wanted <= *limit) return {};
  std::ifstream maps("/proc/self/maps");
  const auto count = std::count(std::istreambuf_iterator<char>(maps), {}, '\n');
  return check_fits(static_cast<uint64_t>(count), wanted, limit, "memory mappings",
                    "vm.max_map_count");
}

uint64_t thread_stack_bytes() {
  pthread_attr_t defaults;
  size_t size = 0;
  pthread_attr_init(&defaults);
  pthread_attr_getstacksize(&defaults, &size);
  pthread_attr_destroy(&defaults);
  return size;
}

// These limits count a stack in full, however little of it is touched.
Status check_address_space(uint64_t threads, const std::string& own_status,
                           const std::string& host_memory) {
  const uint64_t wanted = (threads + kSpareTasks) * thread_stack_bytes() + kSpareMemoryBytes;
  const char* what = "bytes of address space";
  TRY(check_fits(kib_after(own_status, "\nVmSize:"), wanted, resource_limit(RLIMIT_AS), what,
                 "LimitAS or `ulimit -v`"));
  TRY(check_fits(kib_after(own_status, "\nVmData:"), wanted, resource_limit(RLIMIT_DATA), what,
                 "LimitDATA or `ulimit -d`"));
  constexpr uint64_t kNeverOvercommit = 2;
  if (number_in("/proc/sys/vm/overcommit_memory") != kNeverOvercommit) return {};
  return check_fits(kib_after(host_memory, "Committed_AS:"), wanted,
                    kib_after(host_memory, "CommitLimit:"), what, "the host's CommitLimit");
}

Status check_memory_in(const Path& group, uint64_t wanted) {
  const bool version_1 = !number_in(group / "memory.current");
  const Path limit_file = group / (version_1 ? "memory.limit_in_bytes" : "memory.max");
  const Figure limit = number_in(limit_file);
  const Figure used = number_in(group / (version_1 ? "memory.usage_in_bytes" : "memory.current"));
  if (!used || !limit || *used + wanted <= *limit) return {};
  // The kernel reclaims cached files by itself, so they do not count as used.
  const std::string figures = "\n" + text_of(group / "memory.stat");
  const std::string prefix = version_1 ? "\ntotal_" : "\n";
  const uint64_t cached = number_after(figures, prefix + "active_file ").value_or(0) +
                          number_after(figures, prefix + "inactive_file ").value_or(0);
  return check_fits(*used - std::min(cached, *used), wanted, limit, "bytes of memory",
                    "MemoryMax or " + limit_file.string());
}

Status check_real_memory(uint64_t threads, const std::string& host_memory) {
  const uint64_t wanted = threads * kThreadMemoryBytes + kSpareMemoryBytes;
  for (const Path& group : control_groups("memory")) TRY(check_memory_in(group, wanted));
  return check_fits(0, wanted, kib_after(host_memory, "MemAvailable:"), "bytes of memory",
                    "the host's MemAvailable");
}

}  // namespace

Status check_host_has_room(Demand demand) {
  // Descriptors are checked first, since without a descriptor nothing else can be read.
  TRY(check_descriptors(demand.descriptors));
  TRY(check_tasks(demand.threads));
  const std::string own_status = text_of("/proc/self/status");
  const std::string host_memory = text_of("/proc/meminfo");
  TRY(check_mappings(demand.threads, own_status));
  TRY(check_address_space(demand.threads, own_status, host_memory));
  return check_real_memory(demand.threads, host_memory);
}

}  // namespace dormouse
