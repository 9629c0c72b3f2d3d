#pragma once

#include <span>

#include "server/gateway/link.h"

namespace dormouse {

// Asks each URI, again and again while told to, whether it serves the volume. Only an active node
// says yes, which is how a slow node is told from a dead one: while a disk spins up, nobody else
// does. One thread.
class Scouts {
 public:
  Scouts(Runtime& runtime, const RelayOptions& options)
      : runtime_(runtime), options_(options), posts_(options.uris.size()) {}

  struct Sighting {
    size_t uri;
    ExportInfo info;
  };
  // Appends one entry for each URI; advance() takes the same entries back.
  void watch(std::vector<pollfd>& watched) const;
  Result<std::vector<Sighting>> advance(std::span<const pollfd> watched, bool searching);
  void reject(size_t uri, std::string why) { posts_.at(uri).problem = std::move(why); }
  // Why nobody has answered.
  std::string problems() const;

 private:
  struct Post {
    std::unique_ptr<Link> link;
    Instant next_at;
    std::string problem = "no answer";
  };
  Runtime& runtime_;
  const RelayOptions& options_;
  std::vector<Post> posts_;
  std::optional<Instant> searching_since_;
};

}  // namespace dormouse
