// The two ways in which a node learns of its peer outside a session. It can probe the peer, which
// exchanges the two nodes' reports. It also keeps the last report that it has heard without asking,
// until the Supervisor takes that. Any thread may call it, and only probe() waits.
#pragma once

#include "replication/role/status_board.h"

namespace dormouse {

class PeerReports {
 public:
  PeerReports(PairContext& context, const PairStateStore& pair_state, StatusBoard& board)
      : context_(context), pair_state_(pair_state), board_(board) {}

  Result<peer::Report> probe() {
    Result<peer::Report> other =
        probe_peer(context_, pair_state_.report(), context_.settings.timeout / 4);
    if (other.ok()) board_.set_peer_name(other->name());
    return other;
  }

  void keep_heard(const peer::Report& other) { heard_.set(other); }
  std::optional<peer::Report> take_heard() { return heard_.exchange({}); }
  void forget_heard() { heard_.set({}); }

 private:
  PairContext& context_;
  const PairStateStore& pair_state_;
  StatusBoard& board_;
  Shared<std::optional<peer::Report>> heard_;
};

}  // namespace dormouse
