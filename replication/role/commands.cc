#include "replication/role/commands.h"

#include "replication/role/command_rules.h"

namespace dormouse {
namespace {
constexpr Duration kCommandPoll = 5ms;
constexpr Duration kResyncPoll = 50ms;
}  // namespace

Status PairCommands::wait_until(Instant deadline, const std::function<bool()>& done) {
  while (!done() && context_.runtime.now() < deadline) TRY(stopping_.sleep(kCommandPoll));
  return {};
}

Status PairCommands::switchover() {
  TRY(transitions_.switch_over(*role_lock_.acquire()));
  const Instant deadline = context_.runtime.now() + context_.settings.slow_timeout;
  TRY(wait_until(deadline, [&] { return sessions_.as_standby() != nullptr; }));
  if (!sessions_.as_standby()) {
    return fail(
        Fault::timeout,
        "handed over, but the peer has not been heard from since; see `dormouse status` there");
  }
  // The switchover is done. Waiting for the resync too lets the operator switch straight back.
  return wait_until(deadline, [&] { return reporter_.status().peer_state != PeerState::syncing; });
}

Status PairCommands::take_switchover() {
  const PairSettings& settings = context_.settings;
  if (!sessions_.as_standby()) return fail(Fault::refused, "this node is not a standby");
  Closer closer(context_.runtime);
  peer::Request request;
  request.mutable_switch_over();
  TRY(PeerClient(context_, closer, 0, settings.timeout).call(request, 2 * settings.slow_timeout));
  TRY(wait_until(context_.runtime.now() + settings.slow_timeout,
                 [&] { return sessions_.in_sync_replica() != nullptr; }));
  if (!pair_state_.active()) {
    return fail(Fault::timeout, "the peer handed over, but this node is not serving: {}",
                reporter_.status().reason);
  }
  transitions_.admit_clients(*role_lock_.acquire());
  return {};
}

void PairCommands::leave() {
  context_.engine.maintenance.begin_stop();
  stopping_.close(stopped());
  const auto role = role_lock_.acquire();
  role->on_leaving();
  const Status outcome =
      sessions_.in_sync_replica() ? transitions_.switch_over(*role) : transitions_.withdraw(*role);
  const bool last_member =
      context_.settings.paired && pair_state_.active() && is_sole_member(pair_state_.report());
  if (pair_state_.active()) transitions_.step_down(*role, "stopping");
  if (!outcome.ok()) context_.runtime.warn("stopping without a handover: {}", outcome.message());
  // These two fail only if the cache device has failed, which the engine's own stop reports.
  if (last_member)
    std::ignore = pair_state_.update([](peer::PairState& state) { state.set_in_pair(false); });
  std::ignore = pair_state_.store_if_due();
  pair_state_.close();
}

Status PairCommands::reconfigure(const std::function<Status()>& change) {
  const auto role = role_lock_.acquire();
  if (role->leaving()) return stopped();
  TRY(transitions_.withdraw(*role));
  TRY(check_reconfiguration(pair_state_.report(), context_.engine.status.dirty_bytes() > 0));
  sessions_.end_active(*role, fail(Fault::io, "the volumes are changing"));
  TRY(wait_until(kNever, [&] { return !sessions_.winding_down(*role); }));
  Status changed = change();
  // An active node that has come this far is the sole member, and its gate is open. Opening it
  // again brings a new shared disk online.
  if (pair_state_.active()) gate_.serve_alone();
  role->redial().at_once();
  return changed;
}

Status PairCommands::drain() {
  Maintenance& maintenance = context_.engine.maintenance;
  const auto session = sessions_.as_active();
  const std::shared_ptr<Replica> replica =
      session && session->status().ok() ? session->view().replica : nullptr;
  if (!replica || context_.settings.shared_disks) {
    const peer::PairState state = pair_state_.state();
    TRY(maintenance.drain());
    return check_drained_disks_are_current(state, pair_state_.node());
  }
  // The standby's disks are a full copy only if it drains after the resync has ended.
  while (session->status().ok() && session->view().phase != ActiveSession::Phase::in_sync &&
         session->view().problem.empty())
    TRY(stopping_.sleep(kResyncPoll));
  peer::Request request;
  request.mutable_drain();
  std::optional<Status> own;
  const auto drain_own = [&] { own = maintenance.drain(); };
  Status theirs = replica->catch_up();
  if (theirs.ok()) theirs = replica->link().client.call(request, kNoLimit, drain_own).status();
  TRY(own ? *own : maintenance.drain());
  return theirs.within("this node is drained, but its peer is not");
}

Result<VerifyFindings> PairCommands::verify(const VerifyOptions& options,
                                            const Progress& progress) {
  const std::shared_ptr<Replica> replica = sessions_.in_sync_replica();
  if (sessions_.as_standby()) {
    return fail(
        Fault::refused,
        "this node is the standby; run `dormouse verify` on the active one, which checks both");
  }
  return dormouse::verify(context_, replica.get(), options, progress);
}

}  // namespace dormouse
