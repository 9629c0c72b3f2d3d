// Listens for the peer at pair.listen, and runs a PeerService there. That address may not exist yet
// when the node starts, so the listener can keep trying. One thread at a time may call it, except
// that any thread may call problems().
#pragma once

#include "replication/role/peer_service.h"

namespace dormouse {

class PeerListener {
 public:
  PeerListener(PairContext& context, PairStateStore& pair_state, PeerService::Handler& handler)
      : context_(context), pair_state_(pair_state), handler_(handler) {}

  // Takes the address, but answers nobody before start(). An address that does not exist yet is not
  // a failure.
  Status bind();
  void start();
  // If the address did not exist so far, this tries it again and starts to answer.
  void retry();
  void stop();
  Problems problems() const;

 private:
  PairContext& context_;
  PairStateStore& pair_state_;
  PeerService::Handler& handler_;
  std::unique_ptr<PeerService> service_;  // null until the address has been taken
  Shared<Status> failure_;
};

}  // namespace dormouse
