#include "replication/role/role_machine.h"

#include "replication/session/generations.h"
#include "replication/session/pairing.h"

namespace dormouse {
namespace {

// This is long enough for a switchover or a restart to pass without waking the disks.
constexpr Duration kWriteBackDelay = 5s;

Decision decide_when_stranded(const peer::Report& own) {
  if (own.has_arbiter()) return {Move::claim, "the peer is gone"};
  return {Move::wait,
          "writes wait, because the peer is gone and there is no etcd; if it is down, run "
          "`dormouse promote --force`"};
}

Decision decide_from_etcd(const ActiveFacts& facts) {
  const peer::Membership& members = facts.etcd_record.membership();
  if (arbiter_deposes(facts.own, facts.etcd_record)) {
    return {Move::step_down, fmt::format("etcd names node \"{}\" as active in epoch {}",
                                         members.active_name(), members.epoch())};
  }
  // An earlier claim by this node went through after all. That record bars the standby from taking
  // over, so this node must begin a new epoch and let the standby join again.
  if (members.epoch() > epoch_of(facts.own) && !is_sole_member(facts.own) && facts.etcd_healthy)
    return {Move::repeat_claim, "etcd had left the peer out"};
  return {};
}

}  // namespace

RoleMachine::RoleMachine(const PairSettings& settings, Instant now)
    : settings_(settings),
      // The previous process may have granted a lease just before it died.
      lease_granted_until_(now + settings.lease()),
      alone_since_(now) {}

Decision RoleMachine::decide_single(const peer::Report& own) {
  if (own.state().pair_id() == 0 || (is_sole_member(own) && !own.state().in_pair()))
    return unless_deposed({Move::resume, "it has no peer"}, own, {});
  if (is_member(own)) {
    return {Move::wait,
            "this node did not stop cleanly as the last member of its pair, so its peer may be "
            "serving; put [pair] back, or if the peer is gone for good, run "
            "`dormouse promote --force`"};
  }
  return {Move::wait,
          fmt::format("this node left its pair while node \"{}\" went on, and may lack writes; put "
                      "[pair] back, or run `dormouse promote --force --accept-data-loss`",
                      membership_of(own).active_name())};
}

WaitingPlan RoleMachine::decide_waiting(const WaitingFacts& facts, Instant now) {
  const peer::Report& own = facts.own;
  const peer::Report* probed = facts.probed ? &*facts.probed : nullptr;
  const bool handed_over = facts.heard && offers_handover(*facts.heard, own);
  WaitingPlan plan{.peer_problem = probed != nullptr
                                       ? check_compatible(fitted_to(own, *probed), *probed)
                                       : facts.probe_failure,
                   .peer = handed_over ? &*facts.heard : probed};

  const bool overdue = now > alone_since_ + 3 * settings_.timeout;
  Decision decision = decide_when_inactive(own, plan.peer, overdue);
  const bool without_consent = decision.move == Move::claim || decision.move == Move::exclude_peer;
  if (without_consent && now < lease_granted_until_) {
    plan.rest = lease_granted_until_ - now;
  } else if (decision.move != Move::wait && !facts.etcd_consulted) {
    // etcd may be the only witness to a rollback of this node.
    plan.decision = {Move::wait, "asking etcd"};
    plan.keep_heard = handed_over;
    plan.rest = settings_.heartbeat_interval();
  } else {
    plan.decision = unless_deposed(std::move(decision), own, facts.etcd_record);
    plan.rest = 2 * settings_.heartbeat_interval();
  }
  return plan;
}

Decision RoleMachine::unless_deposed(Decision decision, const peer::Report& own,
                                     const peer::PairRecord& etcd_record) {
  if (decision.move != Move::resume) return decision;
  deposed_ |= settings_.paired && arbiter_deposes(own, etcd_record);
  if (!deposed_) return decision;
  return {Move::wait,
          "the peer has served as well while this node served alone; run `dormouse promote --force "
          "--overwrite-peer` on the one to keep"};
}

ActivePlan RoleMachine::decide_active(const ActiveFacts& facts, Instant now) {
  using Phase = ActiveSession::Phase;
  const peer::Report& own = facts.own;
  const Phase phase = facts.session ? facts.session->phase : Phase::dialing;
  if (own.cache_failed() && !is_sole_member(own))
    return {.decision = {Move::step_down, "the cache device has failed"}};
  if (own.cache_stalled() && own.has_arbiter() && !is_sole_member(own))
    return {.decision = {Move::step_down, "the cache device is full or hangs"}};
  if (own.disk_failed() && !own.cache_stalled() && phase == Phase::in_sync &&
      !facts.session->peer_disk_failed && !settings_.shared_disks)
    return {.decision = {Move::switch_over, "a disk has failed"}};

  ActivePlan plan;
  // The cache failed while the peer was being made a member. The gate already waits for the peer,
  // but the membership was not stored and the peer was never told.
  plan.release_writes = own.cache_failed() && !facts.session && facts.writes_held;
  plan.peer_is_well = phase == Phase::in_sync;
  if (plan.peer_is_well) {
    alone_since_ = now;
    write_back_armed_ = settings_.drain_when_alone;
    redial_.note_in_sync();
  } else if (phase != Phase::syncing && now > alone_since_ + kWriteBackDelay) {
    plan.write_back = std::exchange(write_back_armed_, false);
  }
  if (!is_sole_member(own) && phase < Phase::syncing) {
    plan.decision = decide_when_stranded(own);
  } else if (own.has_arbiter()) {
    plan.decision = decide_from_etcd(facts);
  }
  return plan;
}

Decision RoleMachine::decide_after_failed_claim(const Status& failure, bool etcd_healthy) {
  if (failure.is(Fault::refused)) return {Move::step_down, failure.message()};
  return {Move::wait, fmt::format("writes wait, because the peer is gone and {}{}; if the peer is "
                                  "down, run `dormouse promote --force`",
                                  etcd_healthy ? "" : "etcd cannot be asked: ", failure.message())};
}

std::optional<Rollback> RoleMachine::find_rollback(const peer::Report& own,
                                                   const peer::Report* other,
                                                   const peer::PairRecord& etcd_record) {
  const peer::Generation* missing = other != nullptr ? missing_generation(own, *other) : nullptr;
  const char* witness = missing != nullptr ? "its peer" : "etcd";
  if (missing == nullptr) missing = missing_generation(own, etcd_record);
  if (missing == nullptr) {
    witnessed_ |= other != nullptr && other->state().peer_generation().node() == own.node();
    return std::nullopt;
  }
  return Rollback{
      *missing,
      fmt::format("this node has gone back in time: {} has seen a later state of it", witness)};
}

void RoleMachine::on_epoch_begun() {
  deposed_ = false;
  redial_.at_once();
}

void RoleMachine::on_active_session_ended(const ActiveSession::View& session, const Status& failure,
                                          Instant now) {
  peer_last_heard_ = std::max(peer_last_heard_, session.last_heard);
  witnessed_ |= session.phase >= ActiveSession::Phase::syncing;
  if (!failure.ok()) redial_.note_failure(failure, session, now);
}

void RoleMachine::on_standby_session_ended(Instant last_heard, Instant lease_granted_until,
                                           Instant now) {
  lease_granted_until_ = std::max(lease_granted_until_, lease_granted_until);
  peer_last_heard_ = last_heard;
  witnessed_ = true;
  write_back_armed_ = settings_.drain_when_alone;
  alone_since_ = now;
}

}  // namespace dormouse
