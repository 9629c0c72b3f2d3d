#pragma once

#include "server/drill/drill.h"

namespace dormouse {

// How a drill reaches a live pair's volume, as a host would.
class LiveRoute {
 public:
  // What the options leave open is taken from the node's configuration. `peer_listen` is the
  // peer's node.listen. Fails if the drill could write to another volume than its own.
  static Result<std::unique_ptr<LiveRoute>> plan(const Config& config, const DrillOptions& options,
                                                 const std::string& peer_listen);
  LiveRoute(const LiveRoute&) = delete;
  LiveRoute& operator=(const LiveRoute&) = delete;
  ~LiveRoute();

  const RelayOptions& relay() const { return relay_; }
  // A standby tells a client nothing, so all that can be known of it beforehand is that it listens.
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
