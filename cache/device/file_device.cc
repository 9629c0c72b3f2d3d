// A block device or a regular file, with direct I/O where that works.
#include <fcntl.h>
#include <linux/fs.h>
#include <linux/magic.h>
#include <sys/file.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/vfs.h>
#include <unistd.h>

#include <filesystem>
#include <thread>

#include "cache/base/posix.h"
#include "cache/device/read_queue.h"
#include "cache/device/write_queue.h"

namespace dormouse {
namespace {

constexpr size_t kMaxExtents = 1 << 16;

class FileDevice final : public Device {
 public:
  FileDevice(DeviceInfo info, Descriptor file, bool regular)
      : Device(std::move(info)),
        file_(std::move(file)),
        regular_(regular),
        reads_(file_.get(), this->info().name) {}

  void submit_reads() override { reads_.submit(); }

  Status flush() override {
    return fdatasync(file_.get()) == 0 ? Status() : system_failure(errno, "flush " + info().name);
  }

  Status write_many(std::span<const Write> writes) override {
    const auto direct = [&](const Write& each) {
      return aligned(each.offset, each.data) && each.offset + each.data.size() <= info().size_bytes;
    };
    // Without direct I/O a write is only a copy, which a queue would not hasten.
    if (writes.size() < 2 || !uses_direct_io() ||
        !std::all_of(writes.begin(), writes.end(), direct))
      return Device::write_many(writes);
    auto undone = writes_.write(file_.get(), writes);
    TRY(undone.status().within(info().name));
    return Device::write_many(*undone);
  }

  Ranges allocated(Range offsets) override {
    if (!regular_) return {offsets};
    Ranges found;
    Address at = offsets.begin;
    while (at < offsets.end && found.size() < kMaxExtents) {
      const off_t data = lseek(file_.get(), static_cast<off_t>(at), SEEK_DATA);
      if (data < 0 && errno == ENXIO) return found;
      const off_t hole = data < 0 ? data : lseek(file_.get(), data, SEEK_HOLE);
      if (hole <= data) break;
      append_range(found, offsets.clip({static_cast<Address>(data), static_cast<Address>(hole)}));
      at = static_cast<Address>(hole);
    }
    append_range(found, {at, offsets.end});
    return found;
  }

  uint64_t modification_stamp() override {
    struct stat status {};
    if (!regular_ || fstat(file_.get(), &status) != 0) return 0;
    return static_cast<uint64_t>(status.st_mtim.tv_sec * 1'000'000'000 + status.st_mtim.tv_nsec);
  }

 private:
  bool uses_direct_io() const { return info().sector_bytes > 1; }

  template <class Span, class Call>
  Status transfer(const char* verb, uint64_t offset, Span bytes, Call call) {
    while (!bytes.empty()) {
      const ssize_t count =
          call(file_.get(), bytes.data(), bytes.size(), static_cast<off_t>(offset));
      if (count < 0 && errno == EINTR) continue;
      if (count <= 0) {
        const int error = count == 0 ? EIO : errno;
        return system_failure(error, fmt::format("{} {} at {}", verb, info().name, offset));
      }
      bytes = bytes.subspan(static_cast<size_t>(count));
      offset += static_cast<uint64_t>(count);
    }
    return {};
  }

  Status read_sectors(uint64_t offset, MutableBytes out) override {
    return transfer("read", offset, out, pread);
  }
  bool start_read_sectors(uint64_t offset, MutableBytes out, ReadDone& done) override {
    return uses_direct_io() && reads_.start(offset, out, done);
  }
  Status write_sectors(uint64_t offset, Bytes data) override {
    return transfer("write", offset, data, pwrite);
  }
  Status zero_sectors(Range offsets, bool may_deallocate) override {
    const auto attempt = [&](int mode) {
      return fallocate(file_.get(), mode | FALLOC_FL_KEEP_SIZE, static_cast<off_t>(offsets.begin),
                       static_cast<off_t>(offsets.size())) == 0;
    };
    if ((may_deallocate && attempt(FALLOC_FL_PUNCH_HOLE)) || attempt(FALLOC_FL_ZERO_RANGE)) {
      return {};
    }
    // Some file systems, such as tmpfs and NFS, can do the same only in two steps.
    if (regular_ && !may_deallocate && attempt(FALLOC_FL_PUNCH_HOLE) && attempt(0)) return {};
    for (const Range run : may_deallocate ? allocated(offsets) : Ranges{offsets})
      TRY(write_zeroes(run));
    return {};
  }

  Descriptor file_;
  bool regular_;
  ReadQueue reads_;
  WriteQueue writes_;
};

std::string sysfs_value(const std::string& path) {
  Result<std::string> text = read_file(path);
  return text.ok() ? trimmed(*text) : std::string();
}

std::string sysfs_directory(const struct statx& status) {
  return fmt::format("/sys/dev/block/{}:{}", status.stx_rdev_major, status.stx_rdev_minor);
}

std::string block_identity(const struct statx& status) {
  std::string disk = sysfs_directory(status);
  const std::string start = sysfs_value(disk + "/start");
  if (!start.empty()) disk += "/..";
  for (const char* source : {"/wwid", "/device/wwid", "/dm/uuid", "/md/uuid", "/serial"}) {
    const std::string id = sysfs_value(disk + source);
    if (!id.empty()) return start.empty() ? id : fmt::format("{} from sector {}", id, start);
  }
  return {};
}

// A hard disk may take a command to write zeroes too, but then it writes them. One that can also
// discard unmaps the range instead.
bool zeroes_by_discarding(const struct statx& status) {
  std::string disk = sysfs_directory(status);
  if (!sysfs_value(disk + "/start").empty()) disk += "/..";
  const auto offers = [&](const char* limit) {
    return std::strtoull(sysfs_value(disk + "/queue/" + limit).c_str(), nullptr, 10) > 0;
  };
  return offers("write_zeroes_max_bytes") && offers("discard_max_bytes");
}

// Punching the file itself, even past its end, would change its modification time, by which we
// notice other writers. So a file system that is not known to punch is tried on a scratch file.
bool can_punch_holes(const Descriptor& file, const std::string& path) {
  struct statfs system {};
  if (fstatfs(file.get(), &system) != 0) return false;
  const auto type = static_cast<uint32_t>(system.f_type);
  if (type == XFS_SUPER_MAGIC || type == BTRFS_SUPER_MAGIC || type == TMPFS_MAGIC) return true;
  // ext2 has the same number, but no extents.
  if (int flags = 0; type == EXT4_SUPER_MAGIC && ioctl(file.get(), FS_IOC_GETFLAGS, &flags) == 0 &&
                     (flags & FS_EXTENT_FL) != 0)
    return true;

  std::error_code error;
  const std::string directory = std::filesystem::canonical(path, error).parent_path();
  if (error) return false;
  Descriptor scratch(open(directory.c_str(), O_TMPFILE | O_RDWR | O_CLOEXEC, S_IRUSR | S_IWUSR));
  if (!scratch.valid()) {
    std::string name = directory + "/.dormouse-XXXXXX";
    scratch = Descriptor(mkostemp(name.data(), O_CLOEXEC));
    if (!scratch.valid()) return false;
    unlink(name.c_str());
  }
  // A file that is bind-mounted need not be on its directory's file system.
  struct statfs beside {};
  return fstatfs(scratch.get(), &beside) == 0 && beside.f_type == system.f_type &&
         fallocate(scratch.get(), FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, 0, kPageBytes) == 0;
}

// The birth time tells a file from a later one that reuses its inode.
std::string file_identity(const struct statx& status) {
  if ((status.stx_mask & STATX_BTIME) == 0) return {};
  return fmt::format("inode {} born {}.{:09}", status.stx_ino, status.stx_btime.tv_sec,
                     status.stx_btime.tv_nsec);
}

// Switches to direct I/O if the file takes it, and returns the alignment it then needs.
uint64_t try_direct_io(const Descriptor& file, const struct statx& status) {
  uint64_t sector = kPageBytes;
#ifdef STATX_DIOALIGN
  if ((status.stx_mask & STATX_DIOALIGN) != 0) {
    sector = std::max(status.stx_dio_offset_align, status.stx_dio_mem_align);
  }
#endif
  const bool usable = sector != 0 && sector <= kPageBytes && status.stx_size % sector == 0;
  return usable && fcntl(file.get(), F_SETFL, O_DIRECT) == 0 ? sector : 1;
}

// Tries for a second, because the kernel releases a killed process's devices a little after the
// process has gone.
Result<Descriptor> open_locked(const std::string& path, Locking locking) {
  const bool shared = locking != Locking::exclusive;
  for (int attempt = 0; attempt < 100; ++attempt) {
    Descriptor file(open(path.c_str(), O_RDWR | (shared ? 0 : O_EXCL) | O_CLOEXEC));
    if (!file.valid() && errno != EBUSY) return system_failure(errno, "cannot open " + path);
    if (file.valid() && locking == Locking::none) return file;
    if (file.valid() &&
        (flock(file.get(), (shared ? LOCK_SH : LOCK_EX) | LOCK_NB) == 0 || errno != EWOULDBLOCK)) {
      return file;
    }
    std::this_thread::sleep_for(10ms);
  }
  return fail(Fault::refused, "{} is in use (mounted, or held by another node); release it first",
              path);
}

}  // namespace

Result<std::unique_ptr<Device>> open_file_device(const std::string& path, Locking locking) {
  TRY_ASSIGN(Descriptor file, open_locked(path, locking));
  unsigned wanted = STATX_BASIC_STATS | STATX_BTIME;
#ifdef STATX_DIOALIGN
  wanted |= STATX_DIOALIGN;
#endif
  struct statx status {};
  if (statx(file.get(), "", AT_EMPTY_PATH, wanted, &status) != 0)
    return system_failure(errno, path);

  DeviceInfo info{.name = path};
  const bool regular = S_ISREG(status.stx_mode);
  if (regular) {
    info.identity = file_identity(status);
    info.size_bytes = status.stx_size;
    info.sector_bytes = try_direct_io(file, status);
    info.zeroes_quickly = can_punch_holes(file, path);
  } else if (S_ISBLK(status.stx_mode)) {
    int sector = 0;
    if (ioctl(file.get(), BLKGETSIZE64, &info.size_bytes) != 0 ||
        ioctl(file.get(), BLKSSZGET, &sector) != 0 || fcntl(file.get(), F_SETFL, O_DIRECT) != 0) {
      return system_failure(errno, path);
    }
    info.identity = block_identity(status);
    info.sector_bytes = static_cast<uint64_t>(sector);
    info.zeroes_quickly = zeroes_by_discarding(status);
  } else {
    return fail(Fault::invalid, "{} is neither a block device nor a regular file", path);
  }
  return std::make_unique<FileDevice>(std::move(info), std::move(file), regular);
}

}  // namespace dormouse
