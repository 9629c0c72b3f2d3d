#include "server/plugin/listening.h"

#include <netinet/in.h>
#include <sys/socket.h>

#include "server/plugin/import_table.h"
#include "server/plugin/nbdkit_guard.h"

namespace dormouse {
namespace {

// The list is written only before there are threads, and is never destroyed.
BoundAddresses& bound_addresses() {
  static auto* const kAddresses = new BoundAddresses;
  return *kAddresses;
}

// With no address given, nbdkit makes a socket for each family.
bool address_was_given = false;

int on_bind(int socket, const sockaddr* address, socklen_t size) {
  if (address->sa_family != AF_INET && address->sa_family != AF_INET6)
    return bind(socket, address, size);
  allow_absent_address(socket);
  if (address->sa_family == AF_INET6 && address_was_given) take_both_families(socket);
  if (bind(socket, address, size) != 0) return -1;
  bound_addresses().add(socket);
  return 0;
}

}  // namespace

Status adjust_nbdkit_binding(const NbdkitOptions& options) {
  address_was_given = !options.address.empty();
  return redirect_import("bind", on_bind) ? Status() : unsupported_nbdkit("bind");
}

BoundAddresses nbdkit_listen_addresses() { return bound_addresses(); }

}  // namespace dormouse
