#pragma once

#include "cache/base/problem.h"
#include "cache/base/result.h"

namespace dormouse {

// The NBD server, as its node sees it. Thread-safe.
class FrontEnd {
 public:
  virtual ~FrontEnd() = default;

  // The node has stopped serving. Must not block.
  virtual void drop_clients() = 0;
  // Reads the TLS keys and certificates again, for new connections. Returns a sentence on what has
  // changed, or nothing. After a failure the old ones stay in use.
  virtual Result<std::string> reload_credentials() = 0;
  // Asked about once a second. Must not block.
  virtual Problems problems() const = 0;
};

}  // namespace dormouse
