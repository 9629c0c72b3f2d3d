#include "server/plugin/listening.h"

#include <netinet/in.h>
#include <sys/socket.h>

#include <algorithm>
#include <cerrno>
#include <cstring>
#include <vector>

#include "cache/base/posix.h"
#include "server/plugin/import_table.h"
#include "server/plugin/nbdkit_guard.h"

namespace dormouse {
namespace {

struct BoundAddress {
  sockaddr_storage address{};
  socklen_t size = 0;
};

// The list is written only before there are threads, and is never destroyed.
std::vector<BoundAddress>& bound_addresses() {
  static auto* const kAddresses = new std::vector<BoundAddress>;
  return *kAddresses;
}

// With no address given, nbdkit makes a socket for each family.
bool address_was_given = false;

int on_bind(int socket, const sockaddr* address, socklen_t size) {
  if (address->sa_family != AF_INET && address->sa_family != AF_INET6)
    return bind(socket, address, size);
  const int off = 0;
  const int on = 1;
  if (address->sa_family == AF_INET6 && address_was_given)
    setsockopt(socket, IPPROTO_IPV6, IPV6_V6ONLY, &off, sizeof off);
  setsockopt(socket, IPPROTO_IP, IP_FREEBIND, &on, sizeof on);
  if (bind(socket, address, size) != 0) return -1;
  BoundAddress& bound = bound_addresses().emplace_back();
  bound.size = size;
  std::memcpy(&bound.address, address, size);
  return 0;
}

// The trial binds a datagram socket, so that it does not clash with nbdkit's own socket.
bool is_absent(const BoundAddress& bound) {
  const Descriptor trial(socket(bound.address.ss_family, SOCK_DGRAM | SOCK_CLOEXEC, 0));
  return trial.valid() &&
         bind(trial.get(), reinterpret_cast<const sockaddr*>(&bound.address), bound.size) != 0 &&
         errno == EADDRNOTAVAIL;
}

}  // namespace

Status adjust_nbdkit_binding(const NbdkitOptions& options) {
  address_was_given = !options.address.empty();
  return redirect_import("bind", on_bind) ? Status() : unsupported_nbdkit("bind");
}

bool listen_address_is_absent() {
  const std::vector<BoundAddress>& addresses = bound_addresses();
  return !addresses.empty() && std::all_of(addresses.begin(), addresses.end(), is_absent);
}

}  // namespace dormouse
