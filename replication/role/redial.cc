#include "replication/role/redial.h"

namespace dormouse {
namespace {
constexpr Duration kRdmaBar = 5min;
// A disk check that was refused would read both nodes' disks again, with the same result.
constexpr Duration kRefusedRedialDelay = 1h;
}  // namespace

// A peer that has just come back, or has been changed, is worth another try at once.
void Redial::note_heard(const peer::Report& other, Instant now) {
  if (other.SerializeAsString() != refused_peer_) due_at_ = std::min(due_at_, now + 20ms);
}

void Redial::note_failure(const Status& failure, const ActiveSession::View& session, Instant now) {
  // The standby may be the first to see RDMA fail, and its errors arrive only as text.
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
