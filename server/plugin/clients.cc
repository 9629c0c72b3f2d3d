#include "server/plugin/clients.h"

#include <fcntl.h>
#include <netdb.h>
#include <sys/socket.h>

#include <array>

#include "server/plugin/admission.h"

namespace dormouse {
namespace {

constexpr size_t kMaxRememberedGateways = 4 * Admission::kMaxConnections;

std::string host_at_other_end(int socket) {
  sockaddr_storage address{};
  socklen_t size = sizeof address;
  const bool known = getpeername(socket, reinterpret_cast<sockaddr*>(&address), &size) == 0;
  return known ? numeric_host_of(address, size) : "";
}

}  // namespace

std::string numeric_host_of(const sockaddr_storage& address, socklen_t size) {
  std::array<char, NI_MAXHOST> host{};
  const bool known = address.ss_family != AF_UNIX &&
                     getnameinfo(reinterpret_cast<const sockaddr*>(&address), size, host.data(),
                                 host.size(), nullptr, 0, NI_NUMERICHOST) == 0;
  return known ? host.data() : "";
}

void Client::drop() {
  dropped = true;
  shutdown(socket.get(), SHUT_RDWR);
}

void Clients::note_generation(GatewayTag tag, const std::string& host) {
  const Instant now = runtime_.now();
  const Lock lock(mutex_);
  NewestGeneration& newest = gateways_[tag.gateway];
  if (tag.generation >= newest.generation) newest = {tag.generation, host, now};
  if (gateways_.size() <= kMaxRememberedGateways) return;
  gateways_.erase(std::ranges::min_element(
      gateways_, {}, [](const auto& gateway) { return gateway.second.seen_at; }));
}

// Only a later generation from the same host supersedes a gateway. Two hosts that were resumed from
// one memory image may have gateways with the same identity, and both must be served. The gateway
// with the lower generation is dropped when the other connects, but it is admitted when it comes
// back, and from then on neither disturbs the other.
bool Clients::is_superseded(GatewayTag tag, const std::string& host) const {
  const auto newest = gateways_.find(tag.gateway);
  return newest != gateways_.end() && tag.generation < newest->second.generation &&
         host == newest->second.host;
}

// Drops the gateway's earlier generations. Returns true once none of them has a change in progress.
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

Result<Client*> Clients::add(const Volume& volume, bool read_only, GatedPort port, GatewayTag tag,
                             int socket) {
  // Without its socket a client could not be dropped, and would be sent errors at a failover.
  if (socket < 0) return fail(Fault::refused, "nbdkit's --oldstyle and --single are not supported");
  const std::string host = host_at_other_end(socket);
  if (tag.gateway != 0) note_generation(tag, host);
  const Instant deadline = runtime_.now() + 500ms;
  while (tag.gateway != 0 && !fence_earlier(tag)) {
    if (runtime_.now() > deadline)
      return fail(Fault::not_serving, "the gateway's earlier writes are still in progress");
    runtime_.sleep(1ms);
  }
  Descriptor own(fcntl(socket, F_DUPFD_CLOEXEC, 0));
  if (!own.valid()) return system_failure(errno, "cannot take another client");
  // nbdkit does not turn keepalive on, so a host that died silently would hold its threads for
  // ever.
  keep_alive(own.get(), 30s, 9);
  const Lock lock(mutex_);
  // This check is under the same lock as the addition of the client. So a later generation either
  // finds the client and drops it, or is seen here.
  if (is_superseded(tag, host)) return fail(Fault::not_serving, "a later gateway has replaced it");
  // Removing a volume swaps a count of zero for one far below zero. So either the removal sees this
  // client and waits, or this client sees the removal.
  if (++volume.connections <= 0) {
    --volume.connections;
    return fail(Fault::refused, "the volume has been removed");
  }
  return clients_.emplace_back(new Client{volume, read_only, std::move(port), tag, std::move(own)})
      .get();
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
