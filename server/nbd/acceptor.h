// Accepts clients on a listening socket, and gives each to the loop that has the fewest. It runs on
// the thread of its io_context, which may be a loop's own.
#pragma once

#include <asio/posix/stream_descriptor.hpp>
#include <asio/steady_timer.hpp>
#include <vector>

#include "server/nbd/loop.h"

namespace dormouse {

class NbdAcceptor {
 public:
  // `listener` must be in non-blocking mode. It, the backend and the loops must outlive the
  // acceptor. `max_connections` is for all of the loops together, handshakes included.
  NbdAcceptor(asio::io_context& context, int listener, NbdBackend& backend,
              std::vector<NbdLoop*> loops, size_t max_connections);
  ~NbdAcceptor() { listener_.release(); }

  // Accepts no more clients.
  void stop();

 private:
  void await_client();
  void accept_client();
  void hand_to_loop(Descriptor socket);

  asio::posix::stream_descriptor listener_;
  asio::steady_timer pause_;
  NbdBackend& backend_;
  const std::vector<NbdLoop*> loops_;
  const size_t max_connections_;
};

}  // namespace dormouse
