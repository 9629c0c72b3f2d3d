// The TCP sockets on which a node listens for clients. Any thread may call these functions.
#pragma once

#include <sys/socket.h>

#include <vector>

#include "cache/base/posix.h"
#include "replication/link/channel.h"

namespace dormouse {

// Call these before bind(2). The first lets a socket listen on an address that the host does not
// have yet, and the second lets an IPv6 socket on "::" take IPv4 clients too.
void allow_absent_address(int socket);
void take_both_families(int socket);

// True if accept(2) failed with this error because the process or the host is at a limit.
bool is_out_of_resources(int error_number);

class BoundAddresses {
 public:
  void add(int bound_socket);
  // True while the host has none of the addresses, so that no client can reach them.
  bool all_absent() const;

 private:
  struct Entry {
    sockaddr_storage address{};
    socklen_t size = sizeof address;
  };
  std::vector<Entry> entries_;
};

struct Listeners {
  std::vector<Descriptor> sockets;  // in non-blocking mode
  BoundAddresses addresses;
};

// Listens on every address that the endpoint's name has, whether or not the host has it yet. Fails
// with Fault::timeout if the name does not resolve, since it may do so later.
Result<Listeners> listen_on(const Endpoint& endpoint);

}  // namespace dormouse
