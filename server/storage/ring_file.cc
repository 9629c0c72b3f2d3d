#include "server/storage/ring_file.h"

#include <fcntl.h>
#include <linux/magic.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <sys/vfs.h>
#include <unistd.h>

#include <filesystem>

#include "cache/ring/record.h"

namespace dormouse {
namespace {

std::string boot_id() {
  Result<std::string> id = read_file("/proc/sys/kernel/random/boot_id");
  return id.ok() ? *id : "unknown";
}

}  // namespace

uint64_t ring_bytes_for(uint64_t memory_bytes) {
  return std::clamp(round_down(memory_bytes / 16, MiB), kMinRingBytes, 64 * MiB);
}

// Returns true if the file holds a ring that was made since this boot.
Result<bool> RingFile::map_existing() {
  if (flock(file_.get(), LOCK_EX | LOCK_NB) != 0) {
    return fail(Fault::refused, "another node is using {}; give each its own node.run_dir", path_);
  }
  struct stat status {};
  if (fstat(file_.get(), &status) != 0) return system_failure(errno, path_);
  const auto size = static_cast<uint64_t>(status.st_size);
  if (size < kPageBytes + kMinRingBytes || size > kMaxRingBytes) return false;
  TRY_ASSIGN(mapping_, Mapping::shared(file_, size));
  const std::string boot = boot_id();
  return same_bytes(mapping_.span().first(boot.size()), text_bytes(boot));
}

Status make_run_dir(const std::string& run_dir) {
  std::error_code error;
  if (std::filesystem::create_directories(run_dir, error)) chmod(run_dir.c_str(), S_IRWXU);
  return error ? system_failure(error.value(), "node.run_dir: cannot create " + run_dir) : Status();
}

Result<RingFile> RingFile::open(const std::string& run_dir, uint64_t size_bytes) {
  TRY(make_run_dir(run_dir));
  RingFile ring;
  ring.path_ = run_dir + "/ring";
  ring.file_ = Descriptor(
      ::open(ring.path_.c_str(), O_RDWR | O_CREAT | O_NOFOLLOW | O_CLOEXEC, S_IRUSR | S_IWUSR));
  if (!ring.file_.valid()) return system_failure(errno, "node.run_dir: " + ring.path_);
  TRY_ASSIGN(const bool usable, ring.map_existing());
  if (usable) return ring;

  // The space is allocated now, because a full file system would otherwise show later as SIGBUS.
  ring.created_ = true;
  const uint64_t size = kPageBytes + size_bytes;
  const int failure = ftruncate(ring.file_.get(), 0) != 0
                          ? errno
                          : posix_fallocate(ring.file_.get(), 0, static_cast<off_t>(size));
  if (failure != 0) {
    ring.remove();
    return system_failure(failure, fmt::format("node.run_dir: no room for a write ring of {} in {}",
                                               format_size(size), run_dir));
  }
  TRY_ASSIGN(ring.mapping_, Mapping::shared(ring.file_, size));
  copy_bytes(ring.mapping_.span(), text_bytes(boot_id()));
  return ring;
}

Result<RingFile> RingFile::open_existing(const std::string& run_dir) {
  RingFile ring;
  ring.path_ = run_dir + "/ring";
  ring.file_ = Descriptor(::open(ring.path_.c_str(), O_RDWR | O_NOFOLLOW | O_CLOEXEC));
  if (!ring.file_.valid() && errno != ENOENT) return system_failure(errno, ring.path_);
  if (ring.file_.valid()) {
    TRY_ASSIGN(const bool usable, ring.map_existing());
    if (usable) return ring;
    ring.file_ = Descriptor();
  }
  TRY_ASSIGN(ring.mapping_, Mapping::anonymous(kPageBytes + kMinRingBytes));
  return ring;
}

bool RingFile::in_memory() const {
  struct statfs status {};
  return fstatfs(file_.get(), &status) == 0 &&
         (status.f_type == TMPFS_MAGIC || status.f_type == RAMFS_MAGIC);
}

void RingFile::remove() const { unlink(path_.c_str()); }

}  // namespace dormouse
