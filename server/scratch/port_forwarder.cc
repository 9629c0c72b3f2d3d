#include "server/scratch/port_forwarder.h"

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <sys/socket.h>

#include <array>
#include <list>

namespace dormouse {
namespace {

constexpr int kPollMilliseconds = 20;

sockaddr_in loopback(uint16_t port) { return {AF_INET, htons(port), {htonl(INADDR_LOOPBACK)}, {}}; }

Descriptor with_option(int fd, int level, int option) {
  const int on = 1;
  setsockopt(fd, level, option, &on, sizeof on);
  return Descriptor(fd);
}

}  // namespace

Result<std::unique_ptr<Cable>> Cable::lay(Runtime& runtime, uint16_t from_port, uint16_t to_port) {
  Descriptor listener =
      with_option(socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0), SOL_SOCKET, SO_REUSEADDR);
  const sockaddr_in address = loopback(from_port);
  if (bind(listener.get(), reinterpret_cast<const sockaddr*>(&address), sizeof address) != 0 ||
      listen(listener.get(), SOMAXCONN) != 0) {
    return system_failure(errno, fmt::format("cannot listen on port {}", from_port));
  }
  return std::unique_ptr<Cable>(new Cable(runtime, std::move(listener), to_port));
}

Cable::Cable(Runtime& runtime, Descriptor listener, uint16_t to_port)
    : runtime_(runtime),
      listener_(std::move(listener)),
      to_port_(to_port),
      thread_(runtime.spawn("dm-cable", [this] { run(); })) {}

void Cable::run() {
  struct Strand {
    Descriptor near;
    std::atomic<bool> done = false;
    std::unique_ptr<Thread> thread;
  };
  std::list<Strand> strands;
  while (!stopping_) {
    strands.remove_if([](const Strand& strand) { return strand.done.load(); });
    pollfd watched{cut_ ? -1 : listener_.get(), POLLIN, 0};
    if (poll(&watched, 1, kPollMilliseconds) <= 0) continue;
    Strand& strand = strands.emplace_back();
    strand.near = with_option(accept4(listener_.get(), nullptr, nullptr, SOCK_CLOEXEC), IPPROTO_TCP,
                              TCP_NODELAY);
    strand.thread = runtime_.spawn("dm-strand", [this, &strand] {
      const Descriptor far =
          with_option(socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0), IPPROTO_TCP, TCP_NODELAY);
      const sockaddr_in address = loopback(to_port_);
      if (connect(far.get(), reinterpret_cast<const sockaddr*>(&address), sizeof address) == 0)
        forward(strand.near, far);
      shutdown(strand.near.get(), SHUT_RDWR);
      strand.done = true;
    });
  }
}

void Cable::forward(const Descriptor& near, const Descriptor& far) const {
  std::vector<char> chunk(256 * KiB);
  while (!stopping_) {
    std::array<pollfd, 2> ends{{{near.get(), POLLIN, 0}, {far.get(), POLLIN, 0}}};
    poll(ends.data(), cut_ ? 0 : ends.size(), kPollMilliseconds);
    for (const size_t from : {0U, 1U}) {
      if (ends.at(from).revents == 0) continue;
      const ssize_t count = recv(ends.at(from).fd, chunk.data(), chunk.size(), 0);
      if (count <= 0 || send(ends.at(1 - from).fd, chunk.data(), static_cast<size_t>(count),
                             MSG_NOSIGNAL) != count)
        return;
    }
  }
}

}  // namespace dormouse
