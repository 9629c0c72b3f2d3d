// What a Pair does now and then, off the supervisor's thread, since it may wait for the network or
// the cache device.
#include "replication/role/pair.h"

namespace dormouse {
namespace {

constexpr Duration kUpkeepInterval = 500ms;
constexpr Duration kDialTestInterval = 10s;

}  // namespace

Duration Pair::keep_up() {
  if (!service_ && listen().ok() && service_) {
    service_->start();
    runtime_.info("listening on {}", settings_.listen.text());
  }
  // A failure latches in the cache device, which reports it.
  std::ignore = pair_state_.store_if_due();
  test_dialing();
  return kUpkeepInterval;
}

// An address that is not up yet is no failure, and leaves service_ empty.
Status Pair::listen() {
  auto listener = context_.network.listen(settings_.listen);
  if (listen_failure_.exchange(listener.status()).ok() && listener.status().is(Fault::timeout))
    runtime_.warn("pair.listen: {}; waiting for it", listener.status().message());
  if (listener.status().is(Fault::timeout)) return {};
  TRY(listener.status().within("pair.listen"));
  PeerService::Owner& owner = *this;
  service_ = std::make_unique<PeerService>(context_, pair_state_, owner, std::move(*listener));
  return {};
}

// A standby is only ever called, so a wrong pair.peer would not show until it has to lead.
void Pair::test_dialing() {
  const std::shared_ptr<StandbySession> following = follower_.get();
  if (!following) {
    dial_test_at_ = Instant();
    dial_failed_once_ = false;
    return dial_failure_.set({});
  }
  if (runtime_.now() < dial_test_at_) return;
  Result<peer::Report> other = probe_peer(context_, pair_state_.report(), settings_.timeout);
  Status outcome = other.status();
  if (other.ok() && other->node() != following->active().node())
    outcome = fail(Fault::refused, "node \"{}\" answers at that address", other->name());
  if (outcome.ok()) dial_test_at_ = runtime_.now() + kDialTestInterval;
  // One failure may be the peer's death, which the session is about to show.
  if (std::exchange(dial_failed_once_, !outcome.ok()) || outcome.ok()) dial_failure_.set(outcome);
}

}  // namespace dormouse
