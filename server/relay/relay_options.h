// The settings of a Relay. The relay calls the functions here on its own thread.
#pragma once

#include <functional>
#include <string>
#include <vector>

#include "cache/base/runtime.h"
#include "server/protocol/export_label.h"

namespace dormouse {

struct RelayOptions {
  std::vector<std::string> uris;  // the volume on each node
  size_t connections = 2;
  Duration wait_limit = 10min;  // how long requests wait while no node serves
  // If this is false, the owner must submit a flush whenever the relay has no room.
  bool flushes_by_itself = true;
  std::string tls_psk_file;
  std::string tls_certificates;
  // If this is true, reaching the wait limit fails only the waiting requests, and the relay goes on
  // looking for a node. Otherwise the relay fails for good.
  bool outlasts_wait_limit = false;
  GatewayTag first_tag;  // the relay chooses a random identity unless one is given
  // The relay asks this before it makes connections that could write. A failure is final.
  std::function<Status()> may_connect;
  // Returns true if no client can hold anything that was read from the volume or written to it.
  std::function<bool()> is_unused;
};

}  // namespace dormouse
