// What a node needs from the NBD server in front of it. The plugin implements this interface, and
// the node calls it from any of its threads.
#pragma once

#include "cache/base/problem.h"
#include "cache/base/result.h"

namespace dormouse {

class FrontEnd {
 public:
  virtual ~FrontEnd() = default;

  // The node calls this when it stops serving. It must not block.
  virtual void drop_clients() = 0;
  // Reads the TLS keys and certificates again, for new connections. Returns a sentence on what has
  // changed, or nothing. After a failure the old ones stay in use.
  virtual Result<std::string> reload_credentials() = 0;
  // The node calls this about once a second. It must not block.
  virtual Problems problems() const = 0;
};

}  // namespace dormouse
