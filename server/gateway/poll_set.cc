#include "server/gateway/poll_set.h"

#include <algorithm>
#include <asio/posix/stream_descriptor.hpp>
#include <asio/post.hpp>
#include <bit>
#include <utility>

namespace dormouse {

struct PollSet::Socket : std::enable_shared_from_this<Socket> {
  explicit Socket(asio::io_context& context) : descriptor(context) {}

  void await(int event, asio::posix::descriptor_base::wait_type type) {
    if ((awaited & event) != 0) return;
    awaited |= event;
    descriptor.async_wait(type, [self = shared_from_this(), event](asio::error_code) {
      self->awaited &= ~event;
      self->occurred |= event;
    });
  }

  asio::posix::stream_descriptor descriptor;  // borrowed, so it is released and never closed
  int awaited = 0;
  int occurred = 0;
};

size_t PollSet::forget_sockets() {
  size_t cancelled = 0;
  for (const auto& socket : std::exchange(sockets_, {})) {
    if (!socket) continue;
    cancelled += static_cast<size_t>(std::popcount(static_cast<unsigned>(socket->awaited)));
    socket->descriptor.release();
  }
  return cancelled;
}

bool PollSet::has_sockets_of(std::span<const pollfd> wanted) const {
  return std::ranges::equal(sockets_, wanted, [](const auto& socket, const pollfd& entry) {
    return socket ? socket->descriptor.native_handle() == entry.fd : entry.fd < 0;
  });
}

void PollSet::watch(std::span<const pollfd> wanted, std::optional<uint64_t> version) {
  if (!version || version != version_ || !has_sockets_of(wanted)) {
    // The cancelled waits are run here, since each would otherwise wake the loop at once. If other
    // handlers have run along with them, the owner may have new work, and the loop must not sleep.
    const size_t cancelled = forget_sockets();
    if (context_.poll() > cancelled) asio::post(context_, [] {});
  }
  version_ = version;
  sockets_.resize(wanted.size());
  for (size_t i = 0; i < wanted.size(); ++i) {
    if (wanted[i].fd < 0) continue;
    std::shared_ptr<Socket>& socket = sockets_[i];
    if (!socket) {
      socket = std::make_shared<Socket>(context_);
      asio::error_code ignored;  // the waits then end at once, and the owner finds out why
      socket->descriptor.assign(wanted[i].fd, ignored);
    }
    if ((wanted[i].events & POLLIN) != 0)
      socket->await(POLLIN, asio::posix::descriptor_base::wait_read);
    if ((wanted[i].events & POLLOUT) != 0)
      socket->await(POLLOUT, asio::posix::descriptor_base::wait_write);
  }
}

void PollSet::take_events(std::span<pollfd> wanted) {
  // Sockets that are registered anew for each round may lose an event that Asio has queued.
  if (!version_) {
    poll(wanted.data(), wanted.size(), 0);
    return;
  }
  for (size_t i = 0; i < wanted.size(); ++i) {
    if (sockets_[i])
      wanted[i].revents = static_cast<short>(std::exchange(sockets_[i]->occurred, 0));
  }
}

}  // namespace dormouse
