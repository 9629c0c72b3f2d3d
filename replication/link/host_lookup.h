// The addresses of one host name. A lookup cannot be interrupted, so lookups run in the background,
// one at a time. The last good answer stays in use meanwhile, so a name server that is slow or down
// does not hold up a failover. Any thread may call, and no call waits.
#pragma once

#include <future>
#include <vector>

#include "cache/base/runtime.h"

namespace dormouse {

class HostLookup {
 public:
  using Addresses = std::vector<std::string>;  // IPv6 addresses are in brackets

  explicit HostLookup(std::string host) : host_(std::move(host)) {}

  // Returns an empty list while the first lookup is under way.
  Result<Addresses> addresses();
  // Makes the next call of addresses() start a new lookup, in case the host has moved.
  void expire();

 private:
  const std::string host_;
  Mutex mutex_;
  std::future<Result<Addresses>> pending_ GUARDED_BY(mutex_);
  Addresses known_ GUARDED_BY(mutex_);
  Instant expires_at_ GUARDED_BY(mutex_){};
};

}  // namespace dormouse
