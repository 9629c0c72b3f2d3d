// Channels over Unix sockets, for the node's control socket.
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <asio/local/stream_protocol.hpp>
#include <filesystem>

#include "cache/base/posix.h"
#include "replication/link/channel.h"
#include "replication/link/socket_channel.h"

namespace dormouse {
namespace {

// Reaches a socket through its directory's descriptor, because a socket's path may have only 107
// bytes.
struct ShortPath {
  explicit ShortPath(const std::filesystem::path& path)
      : directory(open(path.parent_path().c_str(), O_PATH | O_DIRECTORY | O_CLOEXEC)),
        status(directory.valid() ? Status() : system_failure(errno, path.parent_path().string())),
        endpoint(fmt::format("/proc/self/fd/{}/{}", directory.get(), path.filename().string())) {}

  Descriptor directory;
  Status status;
  asio::local::stream_protocol::endpoint endpoint;
};

}  // namespace

Result<std::unique_ptr<Listener>> listen_unix(Runtime& runtime, const std::string& path) {
  // The socket is created under a temporary name and made private there, so that other users can
  // never connect to it at `path`.
  const std::string draft = path + ".new";
  const ShortPath short_path(draft);
  TRY(short_path.status);
  unlink(draft.c_str());
  auto listener = listen_on_socket(runtime, short_path.endpoint);
  TRY(listener.status().within(path));
  if (chmod(draft.c_str(), S_IRUSR | S_IWUSR) != 0 || rename(draft.c_str(), path.c_str()) != 0)
    return system_failure(errno, path);
  return listener;
}

Result<std::shared_ptr<Channel>> dial_unix(Runtime& runtime, const std::string& path) {
  const ShortPath short_path(path);
  TRY(short_path.status);
  auto channel = connect_socket(runtime, short_path.endpoint, 5s);
  TRY(channel.status().within(path));
  return channel;
}

}  // namespace dormouse
