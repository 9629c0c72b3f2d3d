#pragma once

#include <future>
#include <vector>

#include "cache/base/runtime.h"

namespace dormouse {

// The addresses of one host name. Lookups cannot be interrupted, so they run in the background, one
// at a time. The last good answer stays in use meanwhile, so a name server that is slow or down
// does not hold up a failover. Thread-safe, and never waits.
class HostLookup {
 public:
  using Addresses = std::vector<std::string>;  // IPv6 addresses are in brackets

  explicit HostLookup(std::string host) : host_(std::move(host)) {}

  // Empty while the first lookup is under way.
  Result<Addresses> addresses();
  // Has the name looked up again at the next use, as the host may have moved.
  void expire();

 private:
  const std::string host_;
  Mutex mutex_;
  std::future<Result<Addresses>> pending_ GUARDED_BY(mutex_);
  Addresses known_ GUARDED_BY(mutex_);
  Instant expires_at_ GUARDED_BY(mutex_){};
};

}  // namespace dormouse
