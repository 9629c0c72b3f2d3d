#include "server/nbd/acceptor.h"

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/socket.h>

#include <algorithm>
#include <cerrno>

#include "server/process/listening.h"

namespace dormouse {

NbdAcceptor::NbdAcceptor(asio::io_context& context, int listener, NbdBackend& backend,
                         std::vector<NbdLoop*> loops, size_t max_connections)
    : listener_(context, listener),
      pause_(context),
      backend_(backend),
      loops_(std::move(loops)),
      max_connections_(max_connections) {
  await_client();
}

void NbdAcceptor::stop() {
  listener_.release();
  pause_.cancel();
}

void NbdAcceptor::await_client() {
  listener_.async_wait(asio::posix::descriptor_base::wait_read, [this](asio::error_code stopped) {
    if (!stopped && listener_.is_open()) accept_client();
  });
}

void NbdAcceptor::accept_client() {
  Descriptor socket(
      accept4(listener_.native_handle(), nullptr, nullptr, SOCK_NONBLOCK | SOCK_CLOEXEC));
  const int error = socket.valid() ? 0 : errno;
  if (socket.valid()) hand_to_loop(std::move(socket));
  if (!is_out_of_resources(error)) return await_client();
  backend_.report_accept_failure(system_failure(error, "cannot accept a connection"));
  // The connection is still queued, so trying again at once would spin.
  pause_.expires_after(100ms);
  pause_.async_wait([this](asio::error_code stopped) {
    if (!stopped) await_client();
  });
}

void NbdAcceptor::hand_to_loop(Descriptor socket) {
  size_t connections = 0;
  for (const NbdLoop* loop : loops_) connections += loop->connection_count();
  if (connections >= max_connections_) {
    return backend_.report_accept_failure(
        fail(Fault::refused, "{} connections are open or negotiating", connections));
  }
  std::unique_ptr<NbdSession> session = backend_.accept(socket.get());
  if (!session) return;
  // Replies are gathered already, so the kernel must not delay them. A Unix socket refuses this.
  const int on = 1;
  setsockopt(socket.get(), IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
  std::ranges::min(loops_, {}, &NbdLoop::connection_count)
      ->adopt(std::move(socket), std::move(session));
}

}  // namespace dormouse
