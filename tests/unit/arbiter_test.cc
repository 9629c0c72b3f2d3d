// A pair whose etcd is the wrong cluster, or has been restored or emptied, or is full or slow.
#include "tests/unit/pair_harness.h"

namespace dormouse::testing {
namespace {

TEST(Arbiter, NodesOnDifferentClustersSaySoAndNeverBothServe) {
  for (const size_t active : {0U, 1U}) {
    simulate({.paired = true}, [&](Cluster& cluster) {
      cluster.etcd.split = true;
      cluster.set_up();
      if (active == 1) ASSERT_OK(switch_over(cluster, 0));
      cluster.runtime.sleep(5s);
      EXPECT_EQ(problem_kinds(cluster, active), "peer-etcd-mismatch");
      EXPECT_EQ(problem_kinds(cluster, 1 - active), "etcd-mismatch");
      cut_link(cluster);
      EXPECT_FALSE(ever_serves(cluster, 1 - active));
      EXPECT_OK(write_random(cluster, {0, 4 * KiB}, active));
    });
  }
}

TEST(Arbiter, ACopyOfEtcdThatOnlyOneNodeHasMovedToIsAnotherCluster) {
  with_cluster({.paired = true}, [](Cluster& cluster) {
    ASSERT_OK(write_and_rest(cluster, 0));
    const Arbiter::Entry entry = cluster.etcd.back_up()[0];
    cluster.etcd.restore({entry, entry});
    ASSERT_OK(cluster.stop(1));
    cluster.etcd.split = true;
    ASSERT_OK(cluster.start(1));
    cluster.runtime.sleep(10s);
    EXPECT_EQ(problem_kinds(cluster, 1), "etcd-mismatch");
    cut_link(cluster);
    EXPECT_FALSE(ever_serves(cluster, 1));
  });
}

TEST(Arbiter, ANodeThatKnewItWasLeftOutStaysOutWhenEtcdIsRestored) {
  with_cluster({.paired = true}, [](Cluster& cluster) {
    ASSERT_OK(write_and_rest(cluster, 0));
    const FakeEtcd::Backup backup = cluster.etcd.back_up();
    cluster.kill(1);
    ASSERT_OK(write_random(cluster, {0, 4 * KiB}));
    cluster.kill(0);  // etcd has its claim, but may not know that it served.
    ASSERT_OK(cluster.start(1));
    cluster.runtime.sleep(2s);
    cluster.kill(1);
    cluster.etcd.restore(backup);
    ASSERT_OK(cluster.start(1));
    EXPECT_FALSE(ever_serves(cluster, 1));
    EXPECT_FAILS(promote(cluster, 1, {.force = true}), "--accept-data-loss");
    ASSERT_OK(cluster.start(0));
    EXPECT_OK(cluster.check_everything());
  });
}

TEST(Arbiter, ANodeThatServesAloneCorrectsARestoredEtcdBeforeItsPeerCanClaim) {
  for (uint64_t seed = 1; seed <= 20; ++seed) {
    const auto scenario = [](Cluster& cluster) {
      ASSERT_OK(write_and_rest(cluster, 0));
      const FakeEtcd::Backup backup = cluster.etcd.back_up();
      cluster.etcd.reachable[1] = false;
      cut_link(cluster);
      ASSERT_OK(write_and_rest(cluster, 0));
      cluster.runtime.sleep(std::chrono::milliseconds(pick(cluster.random(), 0, 1000)));
      cluster.etcd.restore(backup);
      cluster.etcd.reachable[1] = true;
      EXPECT_FALSE(ever_serves(cluster, 1, 10s));
      EXPECT_EQ(cluster.status(0)->role, Role::active);
    };
    with_cluster({.paired = true}, scenario, seed);
  }
}

TEST(Arbiter, AnEmptiedEtcdLetsNoOldMemberInAndIsFilledAgain) {
  with_cluster({.paired = true}, [](Cluster& cluster) {
    cluster.kill(1);
    ASSERT_OK(write_and_rest(cluster, 0));
    cluster.kill(0);
    cluster.etcd.restore({});
    ASSERT_OK(cluster.start(1));
    EXPECT_FALSE(ever_serves(cluster, 1));

    ASSERT_OK(cluster.start(0));
    ASSERT_OK(cluster.await_active(true));
    cluster.etcd.restore({});
    cluster.runtime.sleep(5s);
    EXPECT_EQ(problem_kinds(cluster, 0), "");
    cluster.cut_power(0);
    ASSERT_OK(cluster.await_active(false, 3s));
    EXPECT_OK(cluster.read(1, cluster.volume(0)));
  });
}

TEST(Arbiter, EitherNodesTroubleWithEtcdShowsOnBoth) {
  with_cluster({.paired = true}, [](Cluster& cluster) {
    const auto kinds_soon = [&] {
      cluster.runtime.sleep(15s);
      return problem_kinds(cluster, 0) + "; " + problem_kinds(cluster, 1);
    };
    EXPECT_EQ(kinds_soon(), "; ");
    cluster.etcd.reachable[1] = false;
    EXPECT_EQ(kinds_soon(), "peer-etcd-failing; etcd-failing");
    cluster.etcd.reachable[1] = true;
    cluster.etcd.full = true;
    EXPECT_EQ(kinds_soon(), "etcd-failing peer-etcd-failing; etcd-failing peer-etcd-failing");
    EXPECT_OK(write_random(cluster, {0, 4 * KiB}));
    cluster.etcd.full = false;
    EXPECT_EQ(kinds_soon(), "; ");
  });
}

TEST(Arbiter, ASlowEtcdDelaysAFailoverAndNoSwitchover) {
  with_cluster({.paired = true}, [](Cluster& cluster) {
    cluster.etcd.delay = 2s;
    ASSERT_OK(write_and_rest(cluster, 0));
    const auto switcher =
        cluster.runtime.spawn("operator", [&] { EXPECT_OK(switch_over(cluster, 0)); });
    EXPECT_TRUE(ever_serves(cluster, 1, 200ms));
    ASSERT_OK(cluster.await_active(true));
    cluster.runtime.sleep(10s);
    cluster.cut_power(1);
    ASSERT_OK(cluster.await_active(false, 10s));
    EXPECT_OK(cluster.read(0, cluster.volume(0)));
  });
}

TEST(Arbiter, TheActiveGoesOnWhenAStandbyDiesAtAnyMomentOfJoiningBesideASlowEtcd) {
  for (Duration life = 0ms; life < 3s && !HasFailure(); life += 100ms) {
    with_cluster({.paired = true}, [&](Cluster& cluster) {
      cluster.etcd.delay = 400ms;
      ASSERT_OK(cluster.stop(1));
      cluster.boot(1);
      cluster.runtime.sleep(life);
      cluster.cut_power(1);
      cluster.runtime.sleep(10s);
      EXPECT_EQ(cluster.status(0)->role, Role::active) << cluster.status(0)->reason;
    });
  }
}

TEST(Arbiter, OneThatFailsARequestNowAndThenStillGrantsAFailover) {
  with_cluster({.paired = true}, [](Cluster& cluster) {
    ASSERT_OK(write_and_rest(cluster, 0));
    cluster.cut_power(0);
    for (int round = 0; round < 5; ++round) {
      cluster.etcd.reachable[1] = false;
      cluster.runtime.sleep(1200ms);
      cluster.etcd.reachable[1] = true;
      cluster.runtime.sleep(1500ms);
    }
    EXPECT_EQ(cluster.status(1)->role, Role::active);
  });
}

TEST(Arbiter, AnIdlePairWritesNothingToEtcd) {
  with_cluster({.paired = true}, [](Cluster& cluster) {
    ASSERT_OK(write_and_rest(cluster, 0));
    cluster.runtime.sleep(2min);
    const uint64_t revision = cluster.etcd.back_up()[0].revision;
    cluster.runtime.sleep(10min);
    EXPECT_EQ(cluster.etcd.back_up()[0].revision, revision);
  });
}

}  // namespace
}  // namespace dormouse::testing
