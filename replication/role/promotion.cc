#include "replication/role/promotion.h"

#include "replication/session/disk_check.h"

namespace dormouse {
namespace {
constexpr Duration kPromotionPoll = 5ms;
}  // namespace

Status Promotion::promote(const PromoteOptions& options) {
  TRY(become_active(options));
  transitions_.admit_clients(*role_lock_.acquire());
  return {};
}

Status Promotion::become_active(const PromoteOptions& options) {
  const peer::Report own = pair_state_.report();
  if (!context_.settings.paired && own.active()) return {};
  TRY(check_promotion(own, options));
  if (own.state().pair_id() == 0) return promote_initial(options);

  // If the peer has just died silently, that takes a while to show. The Supervisor may then make
  // this node active with no help.
  const Instant deadline = context_.runtime.now() + 3 * context_.settings.timeout;
  const auto serving = [&] { return reporter_.status().role == Role::active; };
  while (context_.runtime.now() < deadline && !serving() &&
         (!options.force || sessions_.as_standby()))
    TRY(stopping_.sleep(kPromotionPoll));
  if (options.force && !serving()) return promote_by_force(options);
  if (serving()) return promote_serving_node(options);
  if (sessions_.as_standby())
    return fail(Fault::refused, "the active node is alive; run `dormouse switchover` there");
  return {Fault::refused, reporter_.status().reason};
}

Status Promotion::promote_serving_node(const PromoteOptions& options) {
  const auto role = role_lock_.acquire();
  if (role->leaving() || !pair_state_.active())
    return fail(Fault::refused, "this node has just handed over");
  if (const peer::Report own = pair_state_.report();
      options.force && !is_sole_member(own) && !sessions_.in_sync_replica())
    TRY(begin_forced_epoch(*role, epoch_of(own) + 1));
  if (!options.overwrite_peer || sessions_.in_sync_replica()) return {};
  sessions_.end_active(*role, fail(Fault::io, "attaching again"));
  board_.set_peer_problem({});
  role->redial().at_once();
  return pair_state_.update([](peer::PairState& state) { state.set_may_overwrite_peer(true); });
}

Status Promotion::promote_initial(const PromoteOptions& options) {
  const PairSettings& settings = context_.settings;
  const peer::Report own = pair_state_.report();
  const Instant deadline = context_.runtime.now() + 3 * settings.timeout;
  Result<peer::Report> other = reports_.probe();
  while (!other.ok() && !other.status().is(Fault::refused) && context_.runtime.now() < deadline) {
    TRY(stopping_.sleep(settings.heartbeat_interval()));
    other = reports_.probe();
  }
  if (other.status().is(Fault::refused)) return other.status();
  if (other.ok()) TRY(check_initial_peer(own, *other, options));
  if (other.ok() && (!options.overwrite_peer || settings.shared_disks)) {
    Closer closer(context_.runtime);
    const Status checked =
        check_peer_disks(context_, closer, own, *other, board_.disk_check_bytes_left());
    board_.disk_check_bytes_left() = 0;
    TRY(checked);
  }

  const auto role = role_lock_.acquire();
  if (role->leaving() || pair_state_.state().pair_id() != 0 || sessions_.as_standby())
    return fail(Fault::refused, "this node has joined a pair meanwhile");
  if (!other.ok() && !options.skip_fence) TRY(transitions_.fence_peer());
  TRY(pair_state_.update([&](peer::PairState& state) {
    state.set_pair_id(pair_state_.node());
    *state.mutable_membership() = pair_state_.alone(1);
    state.set_may_overwrite_peer(options.overwrite_peer);
    if (other.ok()) record_pairings(state, own, *other, false);
  }));
  board_.set_peer_problem(other.status());
  return transitions_.begin_epoch(*role, pair_state_.alone(1), "promoted as the first active node");
}

Status Promotion::promote_by_force(const PromoteOptions& options) {
  Runtime& runtime = context_.runtime;
  Result<peer::Report> probed =
      context_.settings.paired ? reports_.probe() : fail(Fault::io, "no peer");
  const peer::Report* other = probed.ok() ? &*probed : nullptr;
  std::ignore = arbitration_.consult();
  const auto role = role_lock_.acquire();
  if (role->leaving()) return stopped();
  transitions_.notice_rollback(*role, other);
  const ForcedPromotionFacts facts{.own = pair_state_.report(),
                                   .other = other,
                                   .is_standby = sessions_.as_standby() != nullptr,
                                   .cache_health = context_.engine.status.device_health(),
                                   .cache_progress = context_.engine.status.device_progress(),
                                   .etcd_record = arbitration_.record()};
  TRY(check_forced_promotion(facts, options));
  const uint64_t epoch = next_epoch(facts.own.state(), other, arbitration_.highest_epoch_seen());

  if (!pair_state_.active()) {
    runtime.sleep(role->lease_granted_until() - runtime.now());
    if (!options.skip_fence) TRY(transitions_.fence_peer());
  }
  if (options.overwrite_peer || options.accept_data_loss) {
    TRY(pair_state_.update([&](peer::PairState& state) {
      state.set_may_overwrite_peer(true);
      state.set_flushed_history(runtime.random());
    }));
  }
  return begin_forced_epoch(*role, epoch);
}

Status Promotion::begin_forced_epoch(RoleMachine& role, uint64_t epoch) {
  peer::Membership membership = pair_state_.alone(epoch);
  membership.set_forced(true);
  return transitions_.begin_epoch(role, membership, "promoted by force");
}

}  // namespace dormouse
