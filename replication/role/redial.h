// Decides when the active node dials its standby again after a session has failed, and whether it
// tries RDMA. It is part of the RoleMachine, so it does no I/O and needs the role lock.
#pragma once

#include "cache/base/worker.h"
#include "replication/session/active_session.h"

namespace dormouse {

class Redial {
 public:
  Instant due_at() const { return due_at_; }
  // Returns an empty string if RDMA is worth a try.
  std::string avoid_rdma_because(Instant now) const {
    return now < rdma_barred_until_ ? rdma_failure_ : "";
  }

  void at_once() { due_at_ = Instant(); }
  void note_in_sync() { backoff_.reset(); }
  void note_heard(const peer::Report& other, Instant now);
  void note_failure(const Status& failure, const ActiveSession::View& session, Instant now);

 private:
  Instant due_at_;
  Backoff backoff_{20ms, 1s};
  std::string refused_peer_;  // the peer's report, if the last attempt was refused
  Instant rdma_barred_until_;
  std::string rdma_failure_;
};

}  // namespace dormouse
