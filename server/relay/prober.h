// Finds the active node. While the relay is searching, the prober asks each URI again and again
// whether it serves the volume. Only an active node says yes. That is how a slow node is told from
// a dead one: while the active node waits for a disk to spin up, no other node says yes. For one
// thread, and no call blocks.
#pragma once

#include <span>
#include <vector>

#include "server/relay/relay_options.h"
#include "server/relay/remote_connection.h"

namespace dormouse {

class Prober {
 public:
  explicit Prober(Runtime& runtime) : runtime_(runtime) {}
  // Takes the URIs from the options. Call it once. Fails if any URI cannot work.
  Status open(const RelayOptions& options);
  size_t size() const { return targets_.size(); }
  RemoteServer& server(size_t uri) { return *targets_.at(uri).server; }

  struct Answer {
    size_t uri;
    Instant asked_at;
    std::optional<ExportInfo> info;  // empty if the server's certificate is not trusted
  };
  // Appends one entry for each URI. advance() takes the same entries back after poll(2).
  void watch(std::vector<pollfd>& watched) const;
  std::vector<Answer> advance(std::span<const pollfd> watched, bool searching);
  bool is_probing() const { return searching_since_.has_value(); }
  void reject(size_t uri, std::string why) { targets_.at(uri).problem = std::move(why); }
  // Says for each URI why it has not answered, or why it was rejected.
  std::string problems() const;

 private:
  struct Target {
    std::unique_ptr<RemoteServer> server;
    std::unique_ptr<RemoteConnection> connection;
    Instant next_at;
    std::string problem = "no answer";
  };
  Runtime& runtime_;
  std::vector<Target> targets_;
  std::optional<Instant> searching_since_;
};

}  // namespace dormouse
