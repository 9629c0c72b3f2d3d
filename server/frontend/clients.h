// The node's open NBD connections, and the fencing of gateways that have reconnected. Any thread
// may call.
#pragma once

#include <sys/socket.h>

#include <atomic>
#include <list>
#include <map>

#include "replication/session/gated_port.h"
#include "server/protocol/export_label.h"

namespace dormouse {

// The address at the other end of a connection.
struct ClientAddress {
  static ClientAddress of_socket(int socket);
  // Returns an empty string for a Unix socket.
  std::string numeric_host() const;
  std::string name_for_log() const;

  sockaddr_storage address{};  // its family is AF_UNSPEC if the address is not known
  socklen_t size = sizeof address;
};

// One NBD connection.
struct Client {
  // Shuts the socket, so that the client sees a lost connection and no further reply.
  void drop();

  const Volume& volume;
  const bool read_only;
  GatedPort port;
  const GatewayTag tag;
  const Descriptor socket;  // a duplicate, which stays valid after the server closes its own
  std::atomic<bool> dropped = false;
  std::atomic<int> changes_in_progress = 0;
};

class Clients {
 public:
  explicit Clients(Runtime& runtime) : runtime_(runtime) {}

  // Adds a client that Admission has let in. If the client is a gateway, the connections of its
  // earlier generations are dropped first. While any of those has a change in progress, the result
  // is null and the caller tries again, so that a write which the gateway has given up on cannot
  // land after a newer one. Earlier generations are refused from then on, so that a gateway which
  // has been replaced stays out.
  Result<Client*> add(const Volume& volume, bool read_only, GatedPort port, GatewayTag tag,
                      int socket);
  void remove(const Client* client);
  void drop_all();

 private:
  struct NewestGeneration {
    uint64_t generation = 0;
    std::string host;  // the address that it came from
    Instant seen_at;
  };
  void note_generation(GatewayTag tag, const std::string& host);
  bool is_superseded(GatewayTag tag, const std::string& host) const REQUIRES(mutex_);
  bool fence_earlier(GatewayTag tag);

  Runtime& runtime_;
  Mutex mutex_;
  std::list<std::unique_ptr<Client>> clients_ GUARDED_BY(mutex_);
  std::map<uint64_t, NewestGeneration> gateways_ GUARDED_BY(mutex_);
};

}  // namespace dormouse
