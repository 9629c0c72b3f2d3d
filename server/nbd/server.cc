#include "server/nbd/server.h"

#include <sched.h>

#include <algorithm>
#include <bit>
#include <list>

#include "server/nbd/acceptor.h"

namespace dormouse {
namespace {

// More loops would leave each too small a part of the buffers.
constexpr size_t kMaxLoops = 4;
// A backend has its own, lower limit on the clients that open an export.
constexpr size_t kMaxConnections = 4096;

size_t usable_cores() {
  cpu_set_t cores;
  if (sched_getaffinity(0, sizeof cores, &cores) != 0) return kMaxLoops;
  return static_cast<size_t>(CPU_COUNT(&cores));
}

}  // namespace

void start_nbd_server(Runtime& runtime, NbdBackend& backend, std::vector<Descriptor> listeners,
                      size_t buffer_bytes) {
  const size_t count = std::min(usable_cores(), kMaxLoops);
  std::vector<NbdLoop*> loops;
  for (size_t i = 0; i < count; ++i) {
    const auto loop = std::make_shared<NbdLoop>(backend, std::bit_floor(buffer_bytes / count));
    loops.push_back(loop.get());
    runtime.spawn("dm-nbd", [loop] { loop->run(); })->detach();
  }

  struct Listening {
    std::vector<Descriptor> sockets;
    asio::io_context context{1};
    std::list<NbdAcceptor> acceptors;
  };
  const auto listening = std::make_shared<Listening>();
  listening->sockets = std::move(listeners);
  for (const Descriptor& socket : listening->sockets)
    listening->acceptors.emplace_back(listening->context, socket.get(), backend, loops,
                                      kMaxConnections);
  runtime.spawn("dm-nbd-accept", [listening] { listening->context.run(); })->detach();
}

}  // namespace dormouse
