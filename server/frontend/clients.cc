#include "server/frontend/clients.h"

#include <fcntl.h>
#include <netdb.h>
#include <sys/socket.h>

#include <array>

#include "server/frontend/admission.h"

namespace dormouse {
namespace {

constexpr size_t kMaxRememberedGateways = 4 * Admission::kMaxConnections;

}  // namespace

ClientAddress ClientAddress::of_socket(int socket) {
  ClientAddress peer;
  getpeername(socket, reinterpret_cast<sockaddr*>(&peer.address), &peer.size);
  return peer;
}

std::string ClientAddress::numeric_host() const {
  std::array<char, NI_MAXHOST> host{};
  const bool known = address.ss_family != AF_UNIX &&
                     getnameinfo(reinterpret_cast<const sockaddr*>(&address), size, host.data(),
                                 host.size(), nullptr, 0, NI_NUMERICHOST) == 0;
  return known ? host.data() : "";
}

std::string ClientAddress::name_for_log() const {
  const std::string host = numeric_host();
  return host.empty() ? "a client" : "the client at " + host;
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
  const std::string host = ClientAddress::of_socket(socket).numeric_host();
  if (tag.gateway != 0) {
    note_generation(tag, host);
    if (!fence_earlier(tag)) return nullptr;
  }
  Descriptor own(fcntl(socket, F_DUPFD_CLOEXEC, 0));
  if (!own.valid()) return system_failure(errno, "cannot take another client");
  // Without keepalive, a host that died silently would hold its connections for ever.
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
