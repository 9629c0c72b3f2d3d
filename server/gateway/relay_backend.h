// Lets the NBD server send its clients' requests through a relay. There is one export, which
// answers to any name. Everything runs on the relay's thread, and the relay must have found a node.
#pragma once

#include <deque>

#include "server/nbd/backend.h"
#include "server/relay/relay.h"

namespace dormouse {

class RelayBackend final : public NbdBackend {
 public:
  explicit RelayBackend(Relay& relay) : relay_(relay) {}

  std::unique_ptr<NbdSession> accept(int socket) override;

  // Gives the relay the tasks that have waited for it to have room.
  void submit_waiting();
  // Neither of these counts a client that has only asked about the export.
  bool has_client() const { return clients_ > 0; }
  bool has_had_client() const { return has_had_client_; }

 private:
  class Session;
  void pass_to_relay(NbdTask& task);

  Relay& relay_;
  std::deque<NbdTask*> waiting_;  // the server's buffers bound how many there are
  size_t clients_ = 0;
  bool has_had_client_ = false;
};

}  // namespace dormouse
