#include "replication/role/dial_check.h"

namespace dormouse {
namespace {
constexpr Duration kDialCheckInterval = 10s;
}  // namespace

void DialCheck::run_if_due(const StandbySession* session) {
  if (session == nullptr) {
    due_at_ = Instant();
    failed_last_time_ = false;
    return failure_.set({});
  }
  if (context_.runtime.now() < due_at_) return;
  Result<peer::Report> other =
      probe_peer(context_, pair_state_.report(), context_.settings.timeout);
  Status outcome = other.status();
  if (other.ok() && other->node() != session->active().node())
    outcome = fail(Fault::refused, "node \"{}\" answers at that address", other->name());
  if (outcome.ok()) due_at_ = context_.runtime.now() + kDialCheckInterval;
  // The first failure is not reported. The peer may have died, which the session is about to show.
  if (std::exchange(failed_last_time_, !outcome.ok()) || outcome.ok()) failure_.set(outcome);
}

Problems DialCheck::problems() const {
  const Status failure = failure_.get();
  if (failure.ok()) return {};
  return {{"peer-unreachable",
           fmt::format("this node cannot call its peer ({}), so after a failover the pair could "
                       "not form again; check pair.peer and the firewall",
                       failure.message())}};
}

}  // namespace dormouse
