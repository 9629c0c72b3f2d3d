// The URIs and credentials with which a drill reaches a live pair's volume, as a host would. For
// one thread. The checks block.
#pragma once

#include "server/drill/drill.h"

namespace dormouse {

class LiveRoute {
 public:
  // Whatever the options leave open is taken from the node's configuration. `peer_listen` is the
  // peer's node.listen. Fails if the drill could write to any volume but the scratch volume.
  static Result<std::unique_ptr<LiveRoute>> plan(const Config& config, const DrillOptions& options,
                                                 const std::string& peer_listen);
  LiveRoute(const LiveRoute&) = delete;
  LiveRoute& operator=(const LiveRoute&) = delete;
  ~LiveRoute();

  const RelayOptions& relay() const { return relay_; }
  // A standby refuses clients, so before the switchover the drill can check only that it listens.
  Status check_every_server_listens() const;
  // Waits until a new connection is served. It gives up early once `interrupted` says so.
  Status await_service(Runtime& runtime, Duration limit,
                       const std::function<bool()>& interrupted) const;

 private:
  LiveRoute() = default;
  Status use_node_addresses(const Config& config, const std::string& peer_listen,
                            const std::string& volume);
  Status use_node_credentials(const Config& config);

  RelayOptions relay_;
  std::string borrowed_certificates_;  // a temporary directory
};

}  // namespace dormouse
