#include "server/builtin/builtin.h"

#include <unistd.h>

#include "server/builtin/node_backend.h"
#include "server/nbd/server.h"

namespace dormouse {

Status serve_builtin(const Config& config) {
  // The reserve is smaller than under nbdkit, because clients cannot use up the host's tasks.
  constexpr size_t kReservedThreads = ThreadReserve::kEssentialThreads;
  // Neither object is ever destroyed, because other threads may be running when the process exits.
  static auto* const kProcess = new NodeProcess(config, kReservedThreads);
  static auto* const kBackend = new NodeBackend(*kProcess);
  TRY(kProcess->credentials().open(config.tls_psk, config.tls_certificates));
  TRY(kProcess->open());
  Result<Listeners> listeners = listen_on(config.listen);
  TRY(listeners.status().within("node.listen"));
  kProcess->start(config.listen.host, listeners->addresses);
  start_nbd_server(kProcess->runtime(), *kBackend, std::move(listeners->sockets),
                   config.server_buffer_bytes());
  for (;;) pause();
}

}  // namespace dormouse
