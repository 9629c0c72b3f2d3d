// The supervisor: what a node decides by itself.
#include "replication/role/pair.h"

#include "replication/role/topology.h"
#include "replication/session/generations.h"

namespace dormouse {
namespace {
// Long enough for a switchover or a restart to pass without waking the disks.
constexpr Duration kDrainDelay = 5s;
}  // namespace

Pair::Pair(PairContext context, std::function<void(bool)> on_role)
    : context_(std::move(context)),
      runtime_(context_.runtime),
      settings_(context_.settings),
      on_role_(std::move(on_role)),
      pair_state_(context_),
      gate_(context_),
      arbitration_(context_, pair_state_, [this] { supervisor_.wake(); }),
      closer_(runtime_),
      decisions_(runtime_),
      // An earlier run may have granted a lease just before it died.
      promised_until_(runtime_.now() + settings_.lease()),
      alone_since_(runtime_.now()),
      upkeep_(runtime_),
      supervisor_(runtime_) {}

Result<std::unique_ptr<Pair>> Pair::open(PairContext context, std::function<void(bool)> on_role) {
  TRY_ASSIGN(context.settings.shared_disks,
             disks_are_shared(context.engine.status.superblock(), context.settings));
  std::unique_ptr<Pair> pair(new Pair(std::move(context), std::move(on_role)));
  TRY(pair->pair_state_.load());
  if (pair->pair_state_.state().pair_id() == 0) {
    // With no peer to remember them for, one run a volume absorbs every change.
    ReplicationPort& engine = pair->context_.engine;
    for (const Volume* volume : engine.status.volumes().all())
      engine.metadata.mark_out_of_sync({volume->range()});
  }
  if (pair->settings_.paired) TRY(pair->listen());
  return pair;
}

void Pair::start() {
  if (service_) service_->start();
  // A single node serves from its first connection on.
  if (!settings_.paired) step_single();
  arbitration_.start();
  if (settings_.paired) upkeep_.start("dm-upkeep", [this] { return keep_up(); });
  supervisor_.start("dm-role", [this] { return step(); });
}

Pair::~Pair() { abort(); }

void Pair::abort() {
  closer_.close(stopped());
  gate_.close();
  supervisor_.stop();
  upkeep_.stop();
  arbitration_.stop();
  {
    const IoGuard guard(decisions_);
    leaving_ = true;
    gate_.close();
    end_lead(stopped());
    end_following(stopped());
  }
  if (service_) service_->stop();
  const IoGuard guard(decisions_);
  ended_lead_.reset();
}

Duration Pair::step() {
  if (!settings_.paired) return step_single();
  if (const peer::PairRecord stored = arbitration_.record();
      is_rolled_back(pair_state_.report(), stored)) {
    const IoGuard guard(decisions_);
    notice_rollback(nullptr);
  }
  return pair_state_.active() ? step_active() : step_inactive();
}

Duration Pair::step_single() {
  const IoGuard guard(decisions_);
  if (pair_state_.active() || leaving_) return 1h;
  const peer::Report own = pair_state_.report();
  if (own.state().pair_id() == 0 || (is_sole_member(own) && !own.state().in_pair())) {
    act({Move::resume, "it has no peer"}, nullptr);
  } else if (is_member(own)) {
    reason_.set(
        "this node did not stop cleanly as the last member of its pair, so its peer may be "
        "serving; put [pair] back, or if the peer is gone for good, run "
        "`dormouse promote --force`");
  } else {
    reason_.set(
        fmt::format("this node left its pair while node \"{}\" went on, and may lack writes; put "
                    "[pair] back, or run `dormouse promote --force --accept-data-loss`",
                    membership_of(own).active_name()));
  }
  return 1h;
}

Duration Pair::step_active() {
  const IoGuard guard(decisions_);
  if (!pair_state_.active() || leaving_) return settings_.heartbeat_interval();
  if (const auto lead = lead_.get(); lead && !lead->status().ok()) end_lead(lead->status());
  if (const auto other = heard_.exchange({})) {
    if (notice_rollback(&*other)) return 0s;
    const Decision decision = decide_when_active(pair_state_.report(), *other);
    if (decision.move != Move::none) act(decision, &*other);
    redial_.note_heard(*other, runtime_.now());
    if (!pair_state_.active()) return 0s;
  }

  const peer::Report own = pair_state_.report();
  const auto lead = lead_.get();
  const ActiveSession::View session = lead ? lead->view() : ActiveSession::View();
  const bool in_sync = session.phase == ActiveSession::Phase::in_sync;
  if (own.cache_failed() && !is_sole_member(own)) {
    step_down("the cache device has failed");
    return 0s;
  }
  if (own.cache_stalled() && own.has_arbiter() && !is_sole_member(own)) {
    step_down("the cache device is full or hangs");
    return 0s;
  }
  // The cache failed while the peer was being made a member, so the peer was never told.
  if (own.cache_failed() && !lead && gate_.holding()) gate_.serve_alone();
  if (own.disk_failed() && !own.cache_stalled() && in_sync && !session.peer_disk_failed &&
      !settings_.shared_disks) {
    runtime_.warn("a disk has failed; handing over to the standby");
    set_peer_problem(hand_over());
    return 0s;
  }
  if (in_sync) {
    alone_since_ = runtime_.now();
    drain_due_ = settings_.drain_when_alone;
    redial_.note_in_sync();
    set_peer_problem({});
  } else if (session.phase != ActiveSession::Phase::syncing &&
             runtime_.now() > alone_since_ + kDrainDelay && std::exchange(drain_due_, false)) {
    context_.engine.maintenance.write_back_soon(WakeReason::lost_redundancy);
  }

  const bool stranded = !is_sole_member(own) && session.phase < ActiveSession::Phase::syncing;
  if (stranded && context_.arbiter == nullptr) {
    reason_.set(
        "writes wait, because the peer is gone and there is no etcd; if it is down, run `dormouse "
        "promote --force`");
  } else if (stranded) {
    const Status claimed = claim("the peer is gone");
    if (claimed.is(Fault::refused))
      step_down(claimed.message());
    else if (!claimed.ok())
      reason_.set(fmt::format(
          "writes wait, because the peer is gone and {}{}; if the peer is down, run `dormouse "
          "promote --force`",
          arbitration_.health().ok() ? "" : "etcd cannot be asked: ", claimed.message()));
  } else if (context_.arbiter != nullptr) {
    heed_arbiter(pair_state_.report());
  }
  if (!pair_state_.active()) return 0s;
  start_lead();
  return lead_.get() ? settings_.heartbeat_interval()
                     : std::clamp<Duration>(redial_.due_at() - runtime_.now(), 5ms,
                                            settings_.heartbeat_interval());
}

void Pair::heed_arbiter(const peer::Report& own) {
  const peer::PairRecord stored = arbitration_.record();
  const peer::Membership& members = stored.membership();
  if (arbiter_deposes(own, stored)) {
    step_down(fmt::format("etcd names node \"{}\" as active in epoch {}", members.active_name(),
                          members.epoch()));
  } else if (members.epoch() > epoch_of(own) && !is_sole_member(own) &&
             arbitration_.health().ok()) {
    // An earlier claim of ours went through after all, and bars the standby from taking over.
    set_peer_problem(claim("etcd had left the peer out"));
  }
}

Duration Pair::step_inactive() {
  if (const auto following = follower_.get()) {
    const Duration patience = following->view().last_heard + settings_.timeout - runtime_.now();
    if (following->closer().status().ok() && patience > 0s) return patience;
    const IoGuard guard(decisions_);
    if (follower_.get() == following)
      end_following(fail(Fault::timeout, "no heartbeat for {} s", seconds(settings_.timeout)));
  }
  Result<peer::Report> probed = probe();
  const IoGuard guard(decisions_);
  if (pair_state_.active() || follower_.get()) return 0s;
  if (leaving_) return 1h;
  // What the peer said when it called may be stale, and is good only for accepting its handover.
  const std::optional<peer::Report> heard = heard_.exchange({});
  if (notice_rollback(heard ? &*heard : nullptr) || (probed.ok() && notice_rollback(&*probed)))
    return settings_.heartbeat_interval();
  const peer::Report own = pair_state_.report();
  const bool handed_over = heard && decide_when_inactive(own, &*heard, false).move == Move::adopt;
  const peer::Report* other = handed_over ? &*heard : probed.ok() ? &*probed : nullptr;
  set_peer_problem(probed.ok() ? check_compatible(fitted_to(own, *probed), *probed)
                               : probed.status());

  const Instant now = runtime_.now();
  const Decision decision =
      decide_when_inactive(own, other, now > alone_since_ + 3 * settings_.timeout);
  const bool needs_lease_over = decision.move == Move::claim || decision.move == Move::take_over;
  if (needs_lease_over && now < promised_until_) return promised_until_ - now;
  // Only etcd may know that this node has gone back in time.
  if (decision.move != Move::none && !arbitration_.consulted()) {
    if (handed_over) heard_.set(heard);
    reason_.set("asking etcd");
    return settings_.heartbeat_interval();
  }
  act(decision, other);
  return pair_state_.active() ? 0s : 2 * settings_.heartbeat_interval();
}

void Pair::act(const Decision& decision, const peer::Report* other) {
  const peer::Report own = pair_state_.report();
  Status outcome;
  switch (decision.move) {
    case Move::none:
      reason_.set(decision.reason);
      return;
    case Move::resume:
      deposed_ |= settings_.paired && arbiter_deposes(own, arbitration_.record());
      outcome = deposed_ ? fail(Fault::refused,
                                "the peer has served as well while this node served alone; run "
                                "`dormouse promote --force --overwrite-peer` on the one to keep")
                         : begin_epoch(membership_of(own), decision.reason);
      break;
    case Move::adopt:
      outcome = begin_epoch(pair_state_.alone(epoch_of(*other)), decision.reason);
      break;
    case Move::yield:
      outcome = yield_to(*other);
      break;
    case Move::stand_aside:
      reason_.set(decision.reason);
      outcome = record_sole_member(*other, epoch_of(*other));
      break;
    case Move::claim:
      outcome = claim(decision.reason);
      break;
    case Move::take_over:
      outcome = begin_epoch(pair_state_.alone(epoch_of(own) + 1), decision.reason);
      break;
    case Move::step_down:
      step_down(decision.reason);
      return;
  }
  if (!outcome.ok()) reason_.set(outcome.message());
}

}  // namespace dormouse
