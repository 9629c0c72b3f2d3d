#include "replication/role/redial.h"

namespace dormouse {
namespace {
constexpr Duration kRdmaBar = 5min;
constexpr Duration kRefusedRedialDelay = 1h;  // vetting reads both nodes' disks
}  // namespace

// A peer that has just come back, or has been changed, is worth another try at once.
void Redial::note_heard(const peer::Report& other, Instant now) {
  if (other.SerializeAsString() != refused_peer_) due_at_ = std::min(due_at_, now + 20ms);
}

void Redial::note_failure(const Status& failure, const ActiveSession::View& session, Instant now) {
  if (session.transport == "rdma" && failure.message().find("RDMA") != std::string::npos) {
    rdma_failure_ = failure.message();
    rdma_barred_until_ = now + kRdmaBar;
  }
  const bool refused = failure.is(Fault::refused);
  refused_peer_ = refused && session.peer ? session.peer->SerializeAsString() : "";
  const bool will_recur = refused && session.phase == ActiveSession::Phase::checking_disks;
  due_at_ = now + (will_recur ? kRefusedRedialDelay : backoff_.next());
}

}  // namespace dormouse
