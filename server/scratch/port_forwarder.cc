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

Result<std::unique_ptr<PortForwarder>> PortForwarder::start(Runtime& runtime, uint16_t from_port,
                                                            uint16_t to_port) {
  Descriptor listener =
      with_option(socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0), SOL_SOCKET, SO_REUSEADDR);
  const sockaddr_in address = loopback(from_port);
  if (bind(listener.get(), reinterpret_cast<const sockaddr*>(&address), sizeof address) != 0 ||
      listen(listener.get(), SOMAXCONN) != 0) {
    return system_failure(errno, fmt::format("cannot listen on port {}", from_port));
  }
  return std::unique_ptr<PortForwarder>(new PortForwarder(runtime, std::move(listener), to_port));
}

PortForwarder::PortForwarder(Runtime& runtime, Descriptor listener, uint16_t to_port)
    : runtime_(runtime),
      listener_(std::move(listener)),
      to_port_(to_port),
      thread_(runtime.spawn("dm-listen", [this] { run(); })) {}

void PortForwarder::run() {
  struct Forwarding {
    Descriptor client;
    std::atomic<bool> done = false;
    std::unique_ptr<Thread> thread;
  };
  std::list<Forwarding> forwardings;
  while (!stopping_) {
    forwardings.remove_if([](const Forwarding& forwarding) { return forwarding.done.load(); });
    pollfd watched{cut_ ? -1 : listener_.get(), POLLIN, 0};
    if (poll(&watched, 1, kPollMilliseconds) <= 0) continue;
    Forwarding& forwarding = forwardings.emplace_back();
    forwarding.client = with_option(accept4(listener_.get(), nullptr, nullptr, SOCK_CLOEXEC),
                                    IPPROTO_TCP, TCP_NODELAY);
    forwarding.thread = runtime_.spawn("dm-forward", [this, &forwarding] {
      const Descriptor server =
          with_option(socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0), IPPROTO_TCP, TCP_NODELAY);
      const sockaddr_in address = loopback(to_port_);
      if (connect(server.get(), reinterpret_cast<const sockaddr*>(&address), sizeof address) == 0)
        forward(forwarding.client, server);
      shutdown(forwarding.client.get(), SHUT_RDWR);
      forwarding.done = true;
    });
  }
}

void PortForwarder::forward(const Descriptor& client, const Descriptor& server) const {
  std::vector<char> chunk(256 * KiB);
  while (!stopping_) {
    std::array<pollfd, 2> ends{{{client.get(), POLLIN, 0}, {server.get(), POLLIN, 0}}};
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
