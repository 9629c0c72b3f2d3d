// From a list of problems to health, summary and the states of volumes.
#include "server/node/health.h"

#include <gtest/gtest.h>

namespace dormouse::testing {
namespace {

using Impact = Problem::Impact;

PairStatus node_with(Role role, Problems problems) {
  return {.role = role, .problems = std::move(problems)};
}

TEST(Health, OnlyAnEmptyListIsWell) {
  EXPECT_EQ(judge(node_with(Role::single, {}), 0).health, Health::single);
  for (const Role role : {Role::active, Role::standby})
    EXPECT_EQ(judge(node_with(role, {}), 0).health, Health::safe);
  for (const Role role : {Role::single, Role::active, Role::standby}) {
    const auto health = [&](Impact impact) {
      return judge(node_with(role, {{"a-new-kind", "something", "", impact}}), 0).health;
    };
    EXPECT_EQ(health(Impact::risk), Health::at_risk);
    EXPECT_EQ(health(Impact::outage), Health::at_risk);
    EXPECT_EQ(health(Impact::damage), Health::damaged);
  }
}

TEST(Health, AWaitingNodeIsAnOutageWhateverItLists) {
  PairStatus status = node_with(Role::waiting, {{"peer-absent", "the peer is absent"}});
  status.reason = "run `dormouse promote --force`";
  const Verdict verdict = judge(status, 0);
  EXPECT_EQ(verdict.health, Health::waiting);
  EXPECT_EQ(verdict.problems.front().impact, Impact::outage);
  EXPECT_EQ(verdict.summary, "NOT SERVING: run `dormouse promote --force`. (1 more problem)");
  status.problems.push_back({"cache-failed", "it broke", "", Impact::damage});
  EXPECT_EQ(judge(status, 0).health, Health::damaged);
}

TEST(Health, TheWorstProblemLeadsTheSummary) {
  Problems problems{{"restart-needed", "later; run `this`"}};
  const auto summary_with = [&](Role role, const Problem& problem) {
    problems.push_back(problem);
    return judge(node_with(role, problems), 0).summary;
  };
  EXPECT_EQ(summary_with(Role::active, {"peer-absent", "no peer"}),
            "AT RISK: no peer. Run `dormouse check`. (1 more problem)");
  EXPECT_EQ(summary_with(Role::active, {"disk-hung", "hangs;\nrun `that`", "v", Impact::outage}),
            "OUTAGE: volume \"v\": hangs; run `that`. (2 more problems)");
  EXPECT_EQ(summary_with(Role::waiting, {"not-serving", "run `promote`", "", Impact::outage}),
            "NOT SERVING: run `promote`. (3 more problems)");
  EXPECT_EQ(summary_with(Role::waiting, {"data-lost", "`mend` \"v\"", "v", Impact::damage}),
            "DAMAGED: `mend` \"v\". (4 more problems)");
}

TEST(Health, WhatAilsThePeerIsARiskHere) {
  const PairStatus status =
      node_with(Role::active, {{"peer-cache-failed", "b's cache", "", Impact::damage},
                               {"peer-disk-absent", "b's disk", "v", Impact::outage}});
  const Verdict verdict = judge(status, 0);
  EXPECT_EQ(verdict.health, Health::at_risk);
  for (const Problem& problem : verdict.problems) EXPECT_EQ(problem.impact, Impact::risk);
  EXPECT_EQ(state_of_volume(status, "v"), VolumeState::degraded);
  EXPECT_EQ(state_of_volume(status, "other"), VolumeState::online);
}

TEST(Health, EachVolumeHasAStateOfItsOwn) {
  PairStatus status = node_with(Role::active, {{"etcd-failing", "full"},
                                               {"disk-slow", "slow", "slow"},
                                               {"disk-slow", "slow", "gone"},
                                               {"disk-absent", "gone", "gone", Impact::outage}});
  EXPECT_EQ(state_of_volume(status, "well"), VolumeState::online);
  EXPECT_EQ(state_of_volume(status, "slow"), VolumeState::degraded);
  EXPECT_EQ(state_of_volume(status, "gone"), VolumeState::offline);
  status.problems.push_back({"cache-stalled", "full", "", Impact::outage});
  EXPECT_EQ(state_of_volume(status, "well"), VolumeState::degraded);
}

TEST(Health, VolumesAreOfflineWhileTheNodeServesNothing) {
  EXPECT_EQ(state_of_volume(node_with(Role::waiting, {}), "v"), VolumeState::offline);
  EXPECT_EQ(state_of_volume({.role = Role::active, .demoted = true}, "v"), VolumeState::offline);
  EXPECT_EQ(state_of_volume({.role = Role::standby, .demoted = true}, "v"), VolumeState::online);
}

}  // namespace
}  // namespace dormouse::testing
