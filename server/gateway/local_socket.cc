#include "server/gateway/local_socket.h"

#include <fcntl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#include <filesystem>

namespace dormouse {
namespace {

struct UnixAddress {
  explicit UnixAddress(std::string_view path) {
    path.copy(address.sun_path, sizeof address.sun_path - 1);
  }
  const sockaddr* generic() const { return reinterpret_cast<const sockaddr*>(&address); }

  sockaddr_un address{.sun_family = AF_UNIX};
};

// Distinguishes a directory from a directory of the same name in another container. The description
// uses the inode of the enclosing mount, because the directory's own inode changes when a service
// manager creates the directory again.
std::string describe_mount_of(std::filesystem::path directory) {
  struct statx status {};
  while (statx(AT_FDCWD, directory.c_str(), 0, STATX_INO, &status) == 0 &&
         (status.stx_attributes & STATX_ATTR_MOUNT_ROOT) == 0 && directory.has_relative_path())
    directory = directory.parent_path();
  return fmt::format("{}:{}:{}", status.stx_dev_major, status.stx_dev_minor, status.stx_ino);
}

// The boot id tells hosts apart, even those made from one image, which share their machine id and
// often their name. With the time namespace it also names the clock that generations come from.
uint64_t identity_of_socket(Runtime& runtime, const std::filesystem::path& path) {
  Result<std::string> boot = read_file("/proc/sys/kernel/random/boot_id");
  if (!boot.ok()) return runtime.random();
  Result<std::string> clock = read_file("/proc/self/timens_offsets");
  const std::string location = fmt::format("{} {} {} {}", *boot, clock.ok() ? *clock : "",
                                           describe_mount_of(path.parent_path()), path.string());
  // The hash is FNV-1a, which unlike std::hash is the same in every build.
  uint64_t hash = 0xcbf29ce484222325;
  for (const char letter : location) hash = (hash ^ static_cast<uint8_t>(letter)) * 0x100000001b3;
  return std::max<uint64_t>(hash, 1);
}

Status socket_in_use(const std::string& path) {
  return fail(Fault::refused, "{} is in use; choose another --socket", path);
}

}  // namespace

Result<std::unique_ptr<LocalSocket>> LocalSocket::reserve(Runtime& runtime,
                                                          const std::string& path) {
  if (path.size() >= sizeof(sockaddr_un::sun_path)) {
    return fail(Fault::invalid, "{}: a socket's path has at most {} bytes", path,
                sizeof(sockaddr_un::sun_path) - 1);
  }
  std::error_code error;
  const std::filesystem::path named = std::filesystem::absolute(path, error);
  const auto absolute =
      std::filesystem::weakly_canonical(named.parent_path(), error) / named.filename();
  if (error) return system_failure(error.value(), path);
  std::unique_ptr<LocalSocket> own(new LocalSocket(path, absolute));
  const uint64_t identity = identity_of_socket(runtime, absolute);

  // An abstract socket is a lock that leaves no file behind.
  const UnixAddress lock(std::string(1, '\0') + fmt::format("dormouse-gateway-{:x}", identity));
  own->reservation_ = Descriptor(socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0));
  if (bind(own->reservation_.get(), lock.generic(), sizeof lock.address) != 0 &&
      errno == EADDRINUSE)
    return socket_in_use(path);
  TRY(own->check_unused());
  // The first generation is the number of nanoseconds since the boot. An earlier gateway added only
  // one for each reconnection, so its generations are all lower.
  own->first_tag_ = {identity, static_cast<uint64_t>(runtime.now().time_since_epoch().count())};
  return own;
}

LocalSocket::~LocalSocket() {
  if (listener_.valid() && check_not_replaced().ok()) unlink(absolute_path_.c_str());
}

Status LocalSocket::check_unused() const {
  struct stat status {};
  if (lstat(path_.c_str(), &status) != 0) return {};
  const UnixAddress target(path_);
  const Descriptor probe(socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
  const bool left_behind = S_ISSOCK(status.st_mode) &&
                           connect(probe.get(), target.generic(), sizeof target.address) != 0 &&
                           errno != EAGAIN;
  return left_behind ? Status() : socket_in_use(path_);
}

Status LocalSocket::listen() {
  TRY(check_unused());
  unlink(path_.c_str());
  const UnixAddress target(path_);
  Descriptor listener(socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
  const mode_t mask = umask(S_IRWXG | S_IRWXO);
  const bool bound = bind(listener.get(), target.generic(), sizeof target.address) == 0;
  umask(mask);
  struct stat status {};
  if (!bound || ::listen(listener.get(), SOMAXCONN) != 0 || lstat(path_.c_str(), &status) != 0)
    return system_failure(errno, path_);
  inode_ = status.st_ino;
  listener_ = std::move(listener);
  reservation_ = Descriptor();
  return {};
}

Status LocalSocket::check_not_replaced() const {
  struct stat status {};
  if (!listener_.valid() || lstat(absolute_path_.c_str(), &status) != 0 || status.st_ino == inode_)
    return {};
  return fail(Fault::refused, "another gateway has taken over {}, so this one writes no more",
              path_);
}

}  // namespace dormouse
