#pragma once

#include <span>

#include "server/relay/remote_connection.h"

namespace dormouse {

// Asks each URI, again and again while told to, whether it serves the volume. Only an active node
// says yes, which is how a slow node is told from a dead one: while a disk spins up, nobody else
// does. One thread.
class Scouts {
 public:
  explicit Scouts(Runtime& runtime) : runtime_(runtime) {}
  // Takes the options' URIs, once. Fails for any that cannot work.
  Status open(const RelayOptions& options);
  size_t size() const { return posts_.size(); }
  RemoteServer& server(size_t uri) { return *posts_.at(uri).server; }

  struct Sighting {
    size_t uri;
    Instant asked_at;
    std::optional<ExportInfo> info;  // nothing if the server's certificate is not trusted
  };
  // Appends one entry for each URI; advance() takes the same entries back.
  void watch(std::vector<pollfd>& watched) const;
  std::vector<Sighting> advance(std::span<const pollfd> watched, bool searching);
  void reject(size_t uri, std::string why) { posts_.at(uri).problem = std::move(why); }
  // Why nobody has answered.
  std::string problems() const;

 private:
  struct Post {
    std::unique_ptr<RemoteServer> server;
    std::unique_ptr<Link> link;
    Instant next_at;
    std::string problem = "no answer";
  };
  Runtime& runtime_;
  std::vector<Post> posts_;
  std::optional<Instant> searching_since_;
};

}  // namespace dormouse
