// The supervisor: what a node does by itself. pair_commands.cc has what an operator asks of it.
#include "replication/role/pair.h"

namespace dormouse {
namespace {
constexpr Duration kConsultInterval = 1s;
constexpr Duration kRdmaBar = 5min;
constexpr Duration kRefusedRedialDelay = 1h;  // vetting reads both nodes' disks
// Long enough for a switchover or a restart to pass without waking the disks.
constexpr Duration kDrainDelay = 5s;
}  // namespace

Pair::Pair(PairContext context, std::function<void(bool)> on_role)
    : context_(std::move(context)),
      runtime_(context_.runtime),
      settings_(context_.settings),
      on_role_(std::move(on_role)),
      ledger_(context_),
      gate_(context_),
      arbitration_(context_.arbiter, ledger_),
      closer_(runtime_),
      decisions_(runtime_),
      // An earlier run may have granted a lease just before it died.
      promised_until_(runtime_.now() + settings_.lease()),
      alone_since_(runtime_.now()),
      supervisor_(runtime_) {}

Result<std::unique_ptr<Pair>> Pair::open(PairContext context, std::function<void(bool)> on_role) {
  std::unique_ptr<Pair> pair(new Pair(std::move(context), std::move(on_role)));
  TRY(pair->ledger_.load());
  if (pair->ledger_.state().pair_id() == 0) {
    // With no peer to remember them for, one run a volume absorbs every change.
    Engine& engine = pair->context_.engine;
    for (const Volume* volume : engine.volumes().all())
      engine.store().changes.add({volume->range()});
  }
  if (pair->settings_.paired) {
    auto listener = pair->context_.network.listen(pair->settings_.listen);
    TRY(listener.status().within("pair.listen"));
    PeerService::Owner& owner = *pair;
    pair->service_ =
        std::make_unique<PeerService>(pair->context_, pair->ledger_, owner, std::move(*listener));
  }
  return pair;
}

void Pair::start() {
  if (service_) service_->start();
  // A single node serves from its first connection on.
  if (!settings_.paired) step_single();
  supervisor_.start("dm-role", [this] { return step(); });
}

Pair::~Pair() { abort(); }

void Pair::abort() {
  closer_.close(stopped());
  gate_.close();
  supervisor_.stop();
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
  return ledger_.active() ? step_active() : step_inactive();
}

Duration Pair::step_single() {
  const IoGuard guard(decisions_);
  if (ledger_.active() || leaving_) return 1h;
  const peer::Report own = ledger_.report();
  if (own.state().pair_id() == 0 || is_sole_member(own)) {
    act({Move::resume, "it has no peer"}, nullptr);
  } else if (is_member(own)) {
    peer::Membership next = ledger_.alone(epoch_of(own) + 1);
    next.set_forced(true);
    reason_.set(begin_epoch(next, "its peer has been taken out of the configuration").message());
  } else {
    reason_.set(
        fmt::format("this node left its pair while node \"{}\" went on, and may lack writes; put "
                    "[pair] back, or "
                    "run `dormouse promote --force --accept-data-loss`",
                    membership_of(own).active_name()));
  }
  return 1h;
}

Duration Pair::step_active() {
  const IoGuard guard(decisions_);
  if (!ledger_.active() || leaving_) return settings_.heartbeat_interval();
  if (const auto lead = lead_.get(); lead && !lead->status().ok()) end_lead(lead->status());
  if (const auto other = heard_.exchange({})) {
    const Decision decision = decide_when_active(ledger_.report(), *other);
    if (decision.move != Move::none) act(decision, &*other);
    // A peer that has just come back, or has been changed, is worth another try at once.
    if (other->SerializeAsString() != refused_peer_)
      redial_at_ = std::min(redial_at_, runtime_.now() + 20ms);
    if (!ledger_.active()) return 0s;
  }

  const peer::Report own = ledger_.report();
  const auto lead = lead_.get();
  const Lead::View session = lead ? lead->view() : Lead::View();
  const bool in_sync = session.phase == Lead::Phase::in_sync;
  if (own.cache_failed() && !is_sole_member(own)) {
    step_down("the cache device has failed");
    return 0s;
  }
  if (own.disk_failed() && in_sync && !session.peer_disk_failed && !settings_.shared_disks) {
    runtime_.warn("a disk has failed; handing over to the standby");
    set_peer_problem(hand_over());
    return 0s;
  }
  if (in_sync) {
    alone_since_ = runtime_.now();
    drain_due_ = settings_.drain_when_alone;
    redial_backoff_.reset();
    set_peer_problem({});
  } else if (session.phase != Lead::Phase::syncing && runtime_.now() > alone_since_ + kDrainDelay &&
             std::exchange(drain_due_, false)) {
    context_.engine.write_back_soon(Need::lost_redundancy);
  }

  const bool stranded = !is_sole_member(own) && session.phase < Lead::Phase::syncing;
  if (stranded && context_.arbiter == nullptr) {
    reason_.set(
        "writes wait, because the peer is gone and there is no etcd; if it is down, run `dormouse "
        "promote --force`");
  } else if (stranded) {
    const Status claimed = claim("the peer is gone");
    if (claimed.is(Fault::refused))
      step_down(claimed.message());
    else if (!claimed.ok())
      reason_.set("writes wait, because the peer is gone and etcd cannot be asked: " +
                  claimed.message() + "; if the peer is down, run `dormouse promote --force`");
  } else if (context_.arbiter != nullptr && runtime_.now() >= consult_at_) {
    Result<peer::Membership> stored = arbitration_.consult();
    consult_at_ = runtime_.now() + kConsultInterval;
    const peer::Report latest = ledger_.report();
    if (stored.ok() && arbiter_deposes(latest, *stored)) {
      step_down(fmt::format("etcd names node \"{}\" as active in epoch {}", stored->active_name(),
                            stored->epoch()));
    } else if (stored.ok() && stored->epoch() > epoch_of(latest) && !is_sole_member(latest)) {
      // An earlier claim of ours went through after all, and bars the standby from taking over.
      set_peer_problem(claim("etcd had left the peer out"));
    }
  }
  if (!ledger_.active()) return 0s;
  start_lead();
  return lead_.get() ? settings_.heartbeat_interval()
                     : std::clamp<Duration>(redial_at_ - runtime_.now(), 5ms,
                                            settings_.heartbeat_interval());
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
  if (ledger_.active() || follower_.get()) return 0s;
  if (leaving_) return 1h;
  const peer::Report own = ledger_.report();
  // What the peer said when it called may be stale, and is good only for accepting its handover.
  const std::optional<peer::Report> heard = heard_.exchange({});
  const bool handed_over = heard && decide_when_inactive(own, &*heard, false).move == Move::adopt;
  const peer::Report* other = handed_over ? &*heard : probed.ok() ? &*probed : nullptr;
  set_peer_problem(probed.ok() ? check_compatible(own, *probed) : probed.status());

  const Instant now = runtime_.now();
  const Decision decision =
      decide_when_inactive(own, other, now > alone_since_ + 3 * settings_.timeout);
  const bool needs_lease_over = decision.move == Move::claim || decision.move == Move::take_over;
  if (needs_lease_over && now < promised_until_) return promised_until_ - now;
  act(decision, other);
  return ledger_.active() ? 0s : 2 * settings_.heartbeat_interval();
}

void Pair::act(const Decision& decision, const peer::Report* other) {
  const peer::Report own = ledger_.report();
  Status outcome;
  switch (decision.move) {
    case Move::none:
      reason_.set(decision.reason);
      return;
    case Move::resume:
      if (Result<peer::Membership> stored = arbitration_.consult(); stored.ok())
        deposed_ |= arbiter_deposes(own, *stored);
      outcome = deposed_ ? fail(Fault::refused,
                                "the peer was promoted by force while this node served alone; run "
                                "`dormouse promote --force --overwrite-peer` on the one to keep")
                         : begin_epoch(membership_of(own), decision.reason);
      break;
    case Move::adopt:
      outcome = begin_epoch(ledger_.alone(epoch_of(*other)), decision.reason);
      break;
    case Move::yield:
      outcome = yield_to(*other);
      break;
    case Move::claim:
      outcome = claim(decision.reason);
      break;
    case Move::take_over:
      outcome = begin_epoch(ledger_.alone(epoch_of(own) + 1), decision.reason);
      break;
    case Move::step_down:
      step_down(decision.reason);
      return;
  }
  if (!outcome.ok()) reason_.set(outcome.message());
}

Status Pair::claim(const std::string& why) {
  if (runtime_.now() < claim_at_) return Status(Fault::io, reason_.get());
  TRY_ASSIGN(const peer::Membership granted, arbitration_.claim());
  // After the claim, or both nodes might shoot each other.
  const bool peer_had_disks = ledger_.state().membership().active() != ledger_.node();
  if (const Status fenced = peer_had_disks ? fence_peer() : Status(); !fenced.ok()) {
    claim_at_ = runtime_.now() + 2 * settings_.timeout;
    return fenced;
  }
  return begin_epoch(granted, why);
}

Status Pair::fence_peer() {
  if (!settings_.shared_disks) return {};
  const Status fenced =
      context_.fence().within("the shared disk stays untouched until pair.fence_command succeeds");
  if (!fenced.ok()) runtime_.warn("{}", fenced.message());
  return fenced.ok() ? fenced : Status(Fault::io, fenced.message());
}

Status Pair::begin_epoch(const peer::Membership& membership, const std::string& why) {
  end_lead(fail(Fault::io, "a new epoch has begun"));
  const bool lost_memory = ledger_.report().lost_memory();
  TRY(ledger_.update([&](peer::PairState& state) {
    *state.mutable_membership() = membership;
    ledger_.mark_complete(state);
    if (lost_memory) state.set_unflushed_history(runtime_.random());
    if (lost_memory && settings_.paired && !settings_.flush_to_media)
      state.set_flushed_history(runtime_.random());
  }));
  runtime_.info("serving in epoch {}: {}", membership.epoch(), why);
  context_.engine.store().ring.set_epoch(membership.epoch());
  const bool was_active = ledger_.active();
  if (!was_active && settings_.shared_disks) {
    for (Volume* volume : context_.engine.volumes().all()) volume->disk.spindle().forget_state();
  }
  ledger_.set_active(true);
  gate_.serve_alone();
  if (!was_active) on_role_(true);
  deposed_ = false;
  reason_.set({});
  heard_.set({});
  redial_at_ = consult_at_ = Instant();
  supervisor_.wake();
  return {};
}

void Pair::stop_serving() {
  gate_.close();
  on_role_(false);
  end_lead(fail(Fault::io, "this node has stepped down"));
  if (settings_.shared_disks) {
    // The gate has taken the disks offline; this waits for writes that had already begun.
    for (Volume* volume : context_.engine.volumes().all())
      const IoGuard writer(volume->disk.writer());
  }
}

void Pair::step_down(const std::string& why) {
  stop_serving();
  deposed_ = is_sole_member(ledger_.report());
  become_inactive(why);
}

void Pair::become_inactive(const std::string& why) {
  ledger_.set_active(false);
  alone_since_ = runtime_.now();
  reason_.set(why);
  runtime_.info("no longer serving: {}", why);
  supervisor_.wake();
}

Status Pair::yield_to(const peer::Report& other) {
  TRY(ledger_.update([&](peer::PairState& state) {
    peer::Membership& next = *state.mutable_membership();
    const uint64_t epoch =
        std::max({next.epoch(), epoch_of(other), arbitration_.highest_epoch_seen()}) + 1;
    next.Clear();
    next.set_epoch(epoch);
    next.set_active(other.node());
    next.set_active_name(other.name());
  }));
  reason_.set(fmt::format("handed over to node \"{}\"", other.name()));
  if (ledger_.active()) become_inactive(reason_.get());
  // If this does not arrive, the peer's next probe finds out.
  std::ignore = probe();
  return {};
}

Status Pair::hand_over() {
  const std::shared_ptr<Replica> replica = in_sync_replica();
  if (!replica) return fail(Fault::refused, "the standby is not in sync; see `dormouse status`");
  const peer::Report standby = lead_.get()->view().peer.value();
  gate_.close(true);
  // Leaves nothing to resync, and proves that the standby is there to take over.
  const Status flushed = replica->settle().within("the standby did not answer");
  stop_serving();
  // Still active in the peer's eyes, or it would take this for a restart and yield to us.
  Status yielded = flushed.ok() ? yield_to(standby) : flushed;
  if (!yielded.ok()) become_inactive(yielded.message());
  return yielded;
}

void Pair::start_lead() {
  if (ended_lead_ && ended_lead_->finished()) ended_lead_.reset();
  if (lead_.get() || ended_lead_ || runtime_.now() < redial_at_ || ledger_.report().cache_failed())
    return;
  Lead::Options options{
      .avoid_rdma_because = runtime_.now() < rdma_barred_until_ ? rdma_failure_ : "",
      .publish =
          [this] {
            // Once more if the supervisor's own update came between.
            if (!arbitration_.consult().ok() && arbitration_.health().ok())
              std::ignore = arbitration_.consult();
          },
      .on_end = [this] { supervisor_.wake(); }};
  lead_.set(std::make_shared<Lead>(context_, ledger_, gate_, counters_, std::move(options)));
}

void Pair::end_lead(const Status& reason) {
  const std::shared_ptr<Lead> lead = lead_.exchange(nullptr);
  if (!lead) return;
  const Status ended = lead->status();
  lead->end(reason);
  ended_lead_ = lead;
  const Lead::View session = lead->view();
  if (session.peer) peer_name_.set(session.peer->name());
  if (ended.ok()) return;
  if (session.peer && session.phase < Lead::Phase::syncing) heard_.set(session.peer);
  if (session.transport == "rdma" && ended.message().find("RDMA") != std::string::npos) {
    rdma_failure_ = ended.message();
    rdma_barred_until_ = runtime_.now() + kRdmaBar;
  }
  set_peer_problem(ended);
  const bool will_recur = ended.is(Fault::refused) && session.phase == Lead::Phase::vetting;
  refused_peer_ = ended.is(Fault::refused) && session.peer ? session.peer->SerializeAsString() : "";
  redial_at_ = runtime_.now() + (will_recur ? kRefusedRedialDelay : redial_backoff_.next());
}

void Pair::end_following(const Status& reason) {
  const std::shared_ptr<Follower> following = follower_.get();
  if (!following) return;
  promised_until_ = std::max(promised_until_, following->fence(reason));
  drain_due_ = settings_.drain_when_alone;
  alone_since_ = runtime_.now();
  set_peer_problem(following->closer().status());
  reason_.set("the session with the active node has ended");
  follower_.set(nullptr);
}

void Pair::hear(const peer::Report& other) {
  heard_.set(other);
  // Two waiting nodes must not keep each other busy.
  const peer::Report own = ledger_.report();
  if (own.active() || decide_when_inactive(own, &other, false).move == Move::adopt)
    supervisor_.wake();
}

peer::Reply Pair::follow(uint64_t session, const peer::Report& leader) {
  const IoGuard guard(decisions_);
  peer::Reply reply;
  const Status followed = [&]() -> Status {
    if (leaving_) return stopped();
    TRY(may_follow(ledger_.report(), leader));
    if (!gate_.quiet() || (ended_lead_ && !ended_lead_->finished()))
      return fail(Fault::io, "still finishing its clients' requests");
    end_following(fail(Fault::io, "the active node has attached again"));
    const peer::Report own = *reply.mutable_report() = ledger_.report();
    const peer::Membership& offered = membership_of(leader);
    const bool stays_member =
        own.state().pair_id() == leader.state().pair_id() && epoch_of(own) == offered.epoch() &&
        membership_of(own).active() == leader.node() &&
        membership_of(own).standby() == own.node() && offered.standby() == own.node();
    if (!stays_member) {
      TRY(ledger_.update([&](peer::PairState& state) {
        state.set_pair_id(leader.state().pair_id());
        state.set_unflushed_history(leader.state().unflushed_history());
        state.set_flushed_history(leader.state().flushed_history());
        *state.mutable_membership() = offered;
        state.mutable_membership()->clear_standby();
        state.mutable_membership()->clear_standby_name();
        state.set_half_synced(true);
        state.set_may_overwrite_peer(false);
      }));
      if (settings_.shared_disks) {
        for (Volume* volume : context_.engine.volumes().all())
          TRY(context_.engine.discard(*volume));
      }
    }
    context_.engine.store().ring.set_epoch(offered.epoch());
    deposed_ = false;
    peer_name_.set(leader.name());
    peer_problem_.set({});
    follower_.set(std::make_shared<Follower>(context_, ledger_, session, own, leader,
                                             [this] { supervisor_.wake(); }));
    return {};
  }();
  if (!followed.ok()) {
    *reply.mutable_report() = ledger_.report();
    reply.set_error(followed.message());
    heard_.set(leader);
  }
  return reply;
}

Result<peer::Report> Pair::probe() {
  Result<peer::Report> other = probe_peer(context_, ledger_.report(), settings_.timeout / 4);
  if (other.ok()) peer_name_.set(other->name());
  return other;
}

std::shared_ptr<Replica> Pair::in_sync_replica() const {
  const auto lead = lead_.get();
  if (!lead || !lead->status().ok()) return nullptr;
  const Lead::View session = lead->view();
  return session.phase == Lead::Phase::in_sync ? session.replica : nullptr;
}

void Pair::set_peer_problem(const Status& problem) {
  if (peer_problem_.exchange(problem).message() != problem.message() && !problem.ok() &&
      !leaving_) {
    runtime_.warn("peer: {}", problem.message());
  }
}

}  // namespace dormouse
