#include "server/plugin/clients.h"

#include <fcntl.h>
#include <sys/socket.h>

namespace dormouse {
namespace {

constexpr size_t kMaxClients = 1024;
}  // namespace

void Client::drop() {
  dropped = true;
  shutdown(socket.get(), SHUT_RDWR);
}

bool Clients::fence_earlier(GatewayTag tag) {
  const Lock lock(mutex_);
  bool quiet = true;
  for (const auto& client : clients_) {
    if (client->tag.gateway != tag.gateway || client->tag.generation >= tag.generation) continue;
    client->drop();
    quiet &= client->changes_in_progress == 0;
  }
  return quiet;
}

Result<Client*> Clients::add(Volume& volume, bool read_only, Term term, GatewayTag tag,
                             int socket) {
  // It could not be dropped, and so would be sent errors.
  if (socket < 0) return fail(Fault::refused, "nbdkit's --oldstyle and --single are not supported");
  const Instant deadline = runtime_.now() + 500ms;
  while (tag.gateway != 0 && !fence_earlier(tag)) {
    if (runtime_.now() > deadline)
      return fail(Fault::not_serving, "the gateway's earlier writes are still in progress");
    runtime_.sleep(1ms);
  }
  Descriptor own(fcntl(socket, F_DUPFD_CLOEXEC, 0));
  if (!own.valid()) return system_failure(errno, "cannot take another client");
  // nbdkit does not, so a host that died silently would keep its threads for ever.
  keep_alive(own.get(), 30s, 9);
  const Lock lock(mutex_);
  if (clients_.size() >= kMaxClients)
    return fail(Fault::refused, "a node takes at most {} connections", kMaxClients);
  // Counted first, so that a removal either sees this client or is seen by it.
  if (++volume.connections <= 0) {
    --volume.connections;
    return fail(Fault::refused, "the volume has been removed");
  }
  return clients_.emplace_back(new Client{volume, read_only, term, tag, std::move(own)}).get();
}

void Clients::remove(const Client* client) {
  const Lock lock(mutex_);
  --client->volume.connections;
  clients_.remove_if([&](const auto& entry) { return entry.get() == client; });
}

void Clients::drop_all() {
  const Lock lock(mutex_);
  for (const auto& client : clients_) client->drop();
}

}  // namespace dormouse
