// What a node does with one NBD command, before and after the engine carries it out. nbdkit's
// plugin executes the IoRequest between the two steps, and the built-in server submits it. The
// steps may run on different threads, and neither waits.
#pragma once

#include <optional>

#include "server/frontend/node_process.h"
#include "server/protocol/nbd_command.h"

namespace dormouse {

// Both steps return 0 or an errno value for the client. A client takes any error reply as final, so
// if the node has stopped serving, the client is dropped instead, and the value is ESHUTDOWN. The
// client then sees a lost connection and tries the other node.
class ClientRequest {
 public:
  // The command must lie within the volume, and must outlive the request.
  ClientRequest(NodeProcess& process, Client& client, NbdCommand& command)
      : process_(process), client_(client), command_(command) {}
  ClientRequest(const ClientRequest&) = delete;
  ClientRequest& operator=(const ClientRequest&) = delete;

  // Returns the answer if the command needs nothing from the engine. Otherwise the caller passes
  // io() to the client's port, and then the outcome to end().
  std::optional<int> begin();
  const IoRequest& io() const { return io_; }
  // Records the latency, logs a failure, and fills in the extents of a block status.
  int end(const Status& outcome);

 private:
  IoRequest translate();
  bool changes_data() const;
  bool zero_is_fast() const;
  void list_extents();

  NodeProcess& process_;
  Client& client_;
  NbdCommand& command_;
  IoRequest io_;
  RangeSet allocated_;
  Instant began_;
};

}  // namespace dormouse
