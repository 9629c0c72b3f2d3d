#include "server/process/listening.h"

#include <netdb.h>
#include <netinet/in.h>

#include <algorithm>
#include <cerrno>
#include <set>

namespace dormouse {
namespace {

void set_socket_flag(int socket, int level, int option, bool on) {
  const int value = on ? 1 : 0;
  setsockopt(socket, level, option, &value, sizeof value);
}

}  // namespace

void allow_absent_address(int socket) { set_socket_flag(socket, IPPROTO_IP, IP_FREEBIND, true); }

void take_both_families(int socket) { set_socket_flag(socket, IPPROTO_IPV6, IPV6_V6ONLY, false); }

bool is_out_of_resources(int error_number) {
  return error_number == EMFILE || error_number == ENFILE || error_number == ENOMEM ||
         error_number == ENOBUFS;
}

void BoundAddresses::add(int bound_socket) {
  Entry entry;
  if (getsockname(bound_socket, reinterpret_cast<sockaddr*>(&entry.address), &entry.size) == 0)
    entries_.push_back(entry);
}

// The trial binds a datagram socket, so that it does not clash with the listening one.
bool BoundAddresses::all_absent() const {
  return !entries_.empty() && std::ranges::all_of(entries_, [](const Entry& entry) {
    const Descriptor trial(socket(entry.address.ss_family, SOCK_DGRAM | SOCK_CLOEXEC, 0));
    return trial.valid() &&
           bind(trial.get(), reinterpret_cast<const sockaddr*>(&entry.address), entry.size) != 0 &&
           errno == EADDRNOTAVAIL;
  });
}

Result<Listeners> listen_on(const Endpoint& endpoint) {
  const addrinfo hints{.ai_flags = AI_PASSIVE | AI_NUMERICSERV, .ai_socktype = SOCK_STREAM};
  addrinfo* first = nullptr;
  if (getaddrinfo(endpoint.host.empty() ? nullptr : endpoint.host.c_str(),
                  std::to_string(endpoint.port).c_str(), &hints, &first) != 0)
    return fail(Fault::timeout, "the name {} does not resolve", endpoint.host);
  const std::unique_ptr<addrinfo, void (*)(addrinfo*)> owner(first, freeaddrinfo);
  const std::string failure = "cannot listen on " + endpoint.text();

  Listeners listeners;
  std::set<std::string_view> seen;  // a hosts file may give a name the same address twice
  for (const addrinfo* address = first; address != nullptr; address = address->ai_next) {
    if (!seen.emplace(reinterpret_cast<const char*>(address->ai_addr), address->ai_addrlen).second)
      continue;
    Descriptor listener(socket(address->ai_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
    if (!listener.valid() && errno == EAFNOSUPPORT) continue;
    if (!listener.valid()) return system_failure(errno, failure);
    set_socket_flag(listener.get(), SOL_SOCKET, SO_REUSEADDR, true);
    allow_absent_address(listener.get());
    // Without a host, the list has the wildcard of each family, and those must not overlap.
    if (address->ai_family == AF_INET6)
      set_socket_flag(listener.get(), IPPROTO_IPV6, IPV6_V6ONLY, endpoint.host.empty());
    if (bind(listener.get(), address->ai_addr, address->ai_addrlen) != 0 ||
        listen(listener.get(), SOMAXCONN) != 0)
      return system_failure(errno, failure);
    listeners.addresses.add(listener.get());
    listeners.sockets.push_back(std::move(listener));
  }
  if (listeners.sockets.empty()) return system_failure(EAFNOSUPPORT, failure);
  return listeners;
}

}  // namespace dormouse
