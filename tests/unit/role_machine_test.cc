// The decisions about roles, as tables of facts and the moves that must follow. No test here needs
// a cluster, a thread or a clock.
#include "replication/role/role_machine.h"

#include <gtest/gtest.h>

#include "replication/role/command_rules.h"
#include "replication/session/generations.h"

namespace dormouse {
namespace {

using SessionPhase = ActiveSession::Phase;

// Node A was active in epoch 5, and node B was its standby.
constexpr uint64_t kNodeA = 1;
constexpr uint64_t kNodeB = 2;
constexpr Instant kProcessStart = Instant() + 1h;
// By this time the lease that an earlier process may have granted has run out.
constexpr Instant kAfterLease = kProcessStart + 1s;

peer::Membership membership(uint64_t epoch, uint64_t active, uint64_t standby = 0) {
  peer::Membership members;
  members.set_epoch(epoch);
  members.set_active(active);
  members.set_standby(standby);
  return members;
}

peer::PairRecord etcd_names(uint64_t epoch, uint64_t active, bool serving = true) {
  peer::PairRecord record;
  *record.mutable_membership() = membership(epoch, active);
  record.set_serving(serving);
  return record;
}

// Builds a node's report. It starts as an inactive member of epoch 5, in a pair that has etcd.
class NodeReport {
 public:
  explicit NodeReport(uint64_t node) {
    report_.set_node(node);
    report_.set_revision(1);
    report_.set_has_arbiter(true);
    report_.mutable_state()->set_pair_id(kNodeA);
    report_.mutable_state()->set_in_pair(true);
    *report_.mutable_state()->mutable_membership() = membership(5, kNodeA, kNodeB);
  }
  NodeReport with(void (peer::Report::*set)(bool), bool value = true) const {
    NodeReport next = *this;
    (next.report_.*set)(value);
    return next;
  }
  NodeReport with(void (peer::PairState::*set)(bool), bool value = true) const {
    NodeReport next = *this;
    (next.report_.mutable_state()->*set)(value);
    return next;
  }
  NodeReport naming_only(uint64_t member, uint64_t epoch) const {
    NodeReport next = *this;
    *next.report_.mutable_state()->mutable_membership() = membership(epoch, member);
    return next;
  }
  NodeReport never_paired() const {
    NodeReport next = *this;
    next.report_.clear_state();
    return next;
  }
  NodeReport active() const { return with(&peer::Report::set_active); }
  NodeReport without_etcd() const { return with(&peer::Report::set_has_arbiter, false); }
  operator peer::Report() const { return report_; }

 private:
  peer::Report report_;
};

class Roles : public ::testing::Test {
 protected:
  RoleMachine fresh_machine() const { return {settings, kProcessStart}; }
  static ActiveSession::View session(SessionPhase phase, bool peer_disk_failed = false) {
    return {.phase = phase, .peer_disk_failed = peer_disk_failed};
  }
  static void expect_failure(const Status& outcome, const std::string& text) {
    EXPECT_EQ(outcome.ok(), text.empty()) << outcome.message();
    EXPECT_PRED_FORMAT2(::testing::IsSubstring, text, outcome.message());
  }

  PairSettings settings{.paired = true};
  const NodeReport a{kNodeA};
  const NodeReport b{kNodeB};
};

TEST_F(Roles, ANodeWithoutAPeerServesOnlyIfNoPeerCanBeServing) {
  settings.paired = false;
  const NodeReport alone = a.naming_only(kNodeA, 6);
  const std::vector<std::tuple<const char*, peer::Report, Move>> cases{
      {"it was never in a pair", a.never_paired(), Move::resume},
      {"it stopped cleanly, alone", alone.with(&peer::PairState::set_in_pair, false), Move::resume},
      {"it crashed while alone", alone, Move::wait},
      {"it had a standby", a, Move::wait},
      {"it was left out", a.naming_only(kNodeB, 6), Move::wait},
  };
  for (const auto& [name, own, move] : cases)
    EXPECT_EQ(fresh_machine().decide_single(own).move, move) << name;
}

TEST_F(Roles, AWaitingNode) {
  const NodeReport handed_to_b = a.naming_only(kNodeB, 6);
  const NodeReport a_alone = a.naming_only(kNodeA, 6);
  const NodeReport a_failed = a.with(&peer::Report::set_cache_failed);
  const std::vector<std::tuple<const char*, WaitingFacts, Move>> cases{
      {"it is the sole member", {.own = a_alone}, Move::resume},
      {"etcd shows a rival that has served",
       {.own = a_alone, .etcd_record = etcd_names(7, kNodeB)},
       Move::wait},
      {"etcd shows only a late claim",
       {.own = a_alone, .etcd_record = etcd_names(7, kNodeB, false)},
       Move::resume},
      {"etcd has not been asked", {.own = a_alone, .etcd_consulted = false}, Move::wait},
      {"the peer is gone", {.own = b}, Move::claim},
      {"the peer is gone, and there is no etcd", {.own = b.without_etcd()}, Move::wait},
      {"it lost its memory", {.own = b.with(&peer::Report::set_lost_memory)}, Move::wait},
      {"it was rolled back", {.own = b.with(&peer::PairState::set_rolled_back)}, Move::wait},
      {"it is no member", {.own = b.naming_only(kNodeA, 6)}, Move::wait},
      {"the peer has failed", {.own = b, .probed = a_failed}, Move::claim},
      {"the peer has failed, and there is no etcd",
       {.own = b.without_etcd(), .probed = a_failed.without_etcd()},
       Move::exclude_peer},
      {"the peer answers with a handover",
       {.own = b, .probed = handed_to_b},
       Move::accept_handover},
      {"the peer called with a handover", {.own = b, .heard = handed_to_b}, Move::accept_handover},
      {"a call about a failure may be stale",
       {.own = b.without_etcd(), .heard = a_failed.without_etcd()},
       Move::wait},
      {"both restarted, and it was the standby", {.own = b, .probed = a}, Move::hand_over},
      {"both restarted, and it was active", {.own = a, .probed = b}, Move::wait},
      {"the peer has gone on", {.own = b, .probed = a_alone.active()}, Move::record_exclusion},
  };
  for (const auto& [name, facts, move] : cases)
    EXPECT_EQ(fresh_machine().decide_waiting(facts, kAfterLease).decision.move, move) << name;
}

TEST_F(Roles, AnActiveNode) {
  const NodeReport own = a.active();
  const NodeReport alone = own.naming_only(kNodeA, 6);
  const NodeReport stalled = own.with(&peer::Report::set_cache_stalled);
  const NodeReport disk_failed = own.with(&peer::Report::set_disk_failed);
  const ActiveSession::View in_sync = session(SessionPhase::in_sync);
  const std::vector<std::tuple<const char*, ActiveFacts, Move>> cases{
      {"all is well", {own, in_sync}, Move::none},
      {"it is alone", {alone}, Move::none},
      {"it is stranded", {own}, Move::claim},
      {"it is stranded, and dialing", {own, session(SessionPhase::dialing)}, Move::claim},
      {"it is stranded without etcd", {own.without_etcd()}, Move::wait},
      {"the standby is catching up", {own, session(SessionPhase::syncing)}, Move::none},
      {"its cache has failed",
       {own.with(&peer::Report::set_cache_failed), in_sync},
       Move::step_down},
      {"its cache has failed, alone", {alone.with(&peer::Report::set_cache_failed)}, Move::none},
      {"its cache is stalled", {stalled, in_sync}, Move::step_down},
      {"its cache is stalled, without etcd", {stalled.without_etcd(), in_sync}, Move::none},
      {"its disk has failed", {disk_failed, in_sync}, Move::switch_over},
      {"both disks have failed", {disk_failed, session(SessionPhase::in_sync, true)}, Move::none},
      {"etcd names the peer", {own, in_sync, false, etcd_names(6, kNodeB), true}, Move::step_down},
      {"etcd lags behind", {own, in_sync, false, etcd_names(4, kNodeB), true}, Move::none},
      {"an old claim has landed",
       {own, in_sync, false, etcd_names(6, kNodeA), true},
       Move::repeat_claim},
  };
  for (const auto& [name, facts, move] : cases)
    EXPECT_EQ(fresh_machine().decide_active(facts, kAfterLease).decision.move, move) << name;
}

TEST_F(Roles, OnlyARefusedClaimMakesAStrandedNodeStepDown) {
  EXPECT_EQ(RoleMachine::decide_after_failed_claim(fail(Fault::refused, "left out"), true).move,
            Move::step_down);
  EXPECT_EQ(RoleMachine::decide_after_failed_claim(fail(Fault::timeout, "silent"), false).move,
            Move::wait);
}

TEST_F(Roles, NoClaimIsMadeWhileALeaseMayRun) {
  RoleMachine machine = fresh_machine();
  const WaitingFacts peer_gone{.own = b};
  const WaitingPlan at_start = machine.decide_waiting(peer_gone, kProcessStart);
  EXPECT_EQ(at_start.decision.move, Move::none);
  EXPECT_EQ(at_start.rest, settings.lease());

  const Instant expiry = kAfterLease + 1min;
  machine.on_standby_session_ended(kAfterLease, expiry, kAfterLease);
  EXPECT_EQ(machine.decide_waiting(peer_gone, expiry - 1ns).decision.move, Move::none);
  EXPECT_EQ(machine.decide_waiting(peer_gone, expiry).decision.move, Move::claim);
}

TEST_F(Roles, AHandoverIsKeptUntilEtcdHasBeenAsked) {
  const WaitingFacts facts{.own = b, .heard = a.naming_only(kNodeB, 6), .etcd_consulted = false};
  const WaitingPlan plan = fresh_machine().decide_waiting(facts, kAfterLease);
  EXPECT_EQ(plan.decision.move, Move::wait);
  EXPECT_TRUE(plan.keep_heard);
}

TEST_F(Roles, ASoleMemberThatSteppedDownResumesOnlyAfterANewEpoch) {
  RoleMachine machine = fresh_machine();
  const WaitingFacts facts{.own = a.naming_only(kNodeA, 6)};
  machine.on_stepped_down(facts.own);
  EXPECT_EQ(machine.decide_waiting(facts, kAfterLease).decision.move, Move::wait);
  machine.on_epoch_begun();
  EXPECT_EQ(machine.decide_waiting(facts, kAfterLease).decision.move, Move::resume);
}

TEST_F(Roles, DirtyDataIsWrittenBackOnceWhenThePeerStaysAway) {
  RoleMachine machine = fresh_machine();
  const ActiveFacts alone{a.active().naming_only(kNodeA, 6)};
  machine.decide_active({a.active(), session(SessionPhase::in_sync)}, kAfterLease);
  EXPECT_FALSE(machine.decide_active(alone, kAfterLease + 5s).write_back);
  EXPECT_TRUE(machine.decide_active(alone, kAfterLease + 6s).write_back);
  EXPECT_FALSE(machine.decide_active(alone, kAfterLease + 7s).write_back);
}

TEST_F(Roles, EitherWitnessShowsARollback) {
  peer::Report restored = a;
  begin_generation(*restored.mutable_state(), kNodeA, 11);
  peer::Report current = restored;
  begin_generation(*current.mutable_state(), kNodeA, 12);
  peer::Report witness = b;
  *witness.mutable_state()->mutable_peer_generation() = current.state().generations(1);
  peer::PairRecord record;
  *record.add_generations() = current.state().generations(1);

  RoleMachine machine = fresh_machine();
  EXPECT_FALSE(machine.find_rollback(restored, nullptr, {}));
  EXPECT_TRUE(machine.find_rollback(restored, &witness, {}));
  EXPECT_TRUE(machine.find_rollback(restored, nullptr, record));
  EXPECT_FALSE(machine.witnessed());
  EXPECT_FALSE(machine.find_rollback(current, &witness, record));
  EXPECT_TRUE(machine.witnessed());
}

TEST_F(Roles, AForcedPromotionIsRefusedWhereItWouldLoseWrites) {
  const peer::Report active_peer = a.active();
  const NodeReport left_out = b.naming_only(kNodeA, 6);
  const PromoteOptions force{.force = true};
  const PromoteOptions accept_loss{.force = true, .accept_data_loss = true};
  const PromoteOptions overwrite{.force = true, .overwrite_peer = true};
  const std::vector<std::tuple<ForcedPromotionFacts, PromoteOptions, std::string>> cases{
      {{.own = b}, force, ""},
      {{.own = b, .is_standby = true}, accept_loss, "alive and active"},
      {{.own = b, .other = &active_peer}, overwrite, "alive and active"},
      {{.own = b.naming_only(kNodeB, 6), .other = &active_peer}, overwrite, ""},
      {{.own = b, .cache_health = fail(Fault::io, "dead SSD")}, accept_loss, "dead SSD"},
      {{.own = left_out.with(&peer::PairState::set_half_synced)}, accept_loss, "partly synced"},
      {{.own = b.with(&peer::PairState::set_rolled_back)}, force, "gone back in time"},
      {{.own = b, .etcd_record = etcd_names(6, kNodeA)}, force, "went on without"},
      {{.own = left_out}, force, "went on without"},
      {{.own = left_out}, accept_loss, ""},
  };
  for (const auto& [facts, options, refusal] : cases)
    expect_failure(check_forced_promotion(facts, options), refusal);
}

TEST_F(Roles, TheOtherCommandsAreRefusedWithAReason) {
  const PromoteOptions initial{.initial = true};
  const PairSettings shared{.paired = true, .shared_disks = true};
  const NodeReport blank = a.never_paired();
  const NodeReport sharing_alone = a.naming_only(kNodeA, 6).with(&peer::Report::set_shared_disks);
  const auto drained = [](const peer::Report& own) {
    return check_drained_disks_are_current(own.state(), own.node());
  };
  const std::vector<std::pair<Status, std::string>> cases{
      {check_promotion(blank, initial), ""},
      {check_promotion(blank, {}), "never been in a pair"},
      {check_promotion(a, initial), "already in a pair"},
      {check_initial_peer(blank, b.never_paired(), initial), ""},
      {check_initial_peer(blank, b, initial), "holds a pair's data"},
      {check_initial_peer(blank, b.active(), {.overwrite_peer = true}), "active already"},
      {check_switchover(settings, {true, true}), ""},
      {check_switchover({}, {true, false}), "no peer"},
      {check_switchover(settings, {false, false}), "not active"},
      {check_switchover(settings, {true, false}), "not in sync"},
      {check_switchover(settings, {true, true, fail(Fault::no_space, "full")}), "full"},
      {check_switchover(settings, {true, true, {}, {"data"}}), ""},
      {check_switchover(shared, {true, true, {}, {"data"}}), "may still land"},
      {check_reconfiguration(a.active(), false), "standby first"},
      {check_reconfiguration(sharing_alone, true), "alone has dirty data"},
      {check_reconfiguration(sharing_alone.active(), true), ""},
      {drained(blank), ""},
      {drained(b), ""},
      {drained(b.naming_only(kNodeA, 6)), "not in sync"},
  };
  for (const auto& [outcome, refusal] : cases) expect_failure(outcome, refusal);
}

}  // namespace
}  // namespace dormouse
