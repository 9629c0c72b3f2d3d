// Configurations that drift apart. No edit may act as a force.
#include "tests/unit/pair_harness.h"

namespace dormouse::testing {
namespace {

Status start_with(Cluster& cluster, size_t node, bool paired, bool shared_disks = false) {
  const Cluster::Options usual = cluster.options;
  cluster.options.paired = paired;
  cluster.options.shared_disks = shared_disks;
  Status started = cluster.start(node);
  cluster.options = usual;
  return started;
}

TEST(Drift, TakingThePairOutAfterACrashIsNoForce) {
  for (const size_t crashed : {0U, 1U}) {
    with_cluster({.paired = true}, [&](Cluster& cluster) {
      ASSERT_OK(write_and_rest(cluster, 0));
      cluster.kill(crashed);
      for (int start = 0; start < 2; ++start) {
        ASSERT_OK(start_with(cluster, crashed, false));
        EXPECT_FALSE(ever_serves(cluster, crashed, 5s));
        EXPECT_PRED_FORMAT2(::testing::IsSubstring, "put [pair] back",
                            cluster.status(crashed)->reason);
        ASSERT_OK(cluster.stop(crashed));
      }
      ASSERT_OK(cluster.start(crashed));
      EXPECT_OK(cluster.check_everything());
    });
  }
}

TEST(Drift, TheLastMemberLeavesByACleanStopOrByCommandAndThenSurvivesCrashes) {
  for (const bool clean : {false, true}) {
    with_cluster({.paired = true}, [&](Cluster& cluster) {
      ASSERT_OK(cluster.stop(1));
      ASSERT_OK(write_and_rest(cluster, 0));
      if (clean) ASSERT_OK(cluster.stop(0));
      cluster.kill(0);
      ASSERT_OK(start_with(cluster, 0, false));
      EXPECT_EQ(ever_serves(cluster, 0, 5s), clean);
      ASSERT_OK(promote(cluster, 0, {.force = true}));
      cluster.kill(0);
      ASSERT_OK(start_with(cluster, 0, false));
      EXPECT_OK(cluster.read(0, cluster.volume(0)));
    });
  }
}

TEST(Drift, NoEditLetsAStandbyWriteASharedDisk) {
  with_cluster({.paired = true, .shared_disks = true}, [](Cluster& cluster) {
    ASSERT_OK(write_random(cluster, {0, 64 * KiB}));
    cluster.kill(1);
    ASSERT_OK(write_random(cluster, {0, 64 * KiB}));
    ASSERT_OK(cluster.engine().admin().drain());
    const Medium& disk = *cluster.machine(0).disks[0];
    const uint64_t written = disk.bytes_written;

    EXPECT_FAILS(start_with(cluster, 1, true), "Put \"shared\" back");
    ASSERT_OK(start_with(cluster, 1, false));
    EXPECT_GT(cluster.engine(1).status().dirty_bytes(), 0U);
    EXPECT_FALSE(ever_serves(cluster, 1, 1min));
    EXPECT_FALSE(cluster.engine(1).admin().drain().ok());
    EXPECT_FAILS(promote(cluster, 1, {.force = true}), "--skip-fence");
    EXPECT_EQ(disk.bytes_written, written);
    cluster.kill(1);
    ASSERT_OK(cluster.start(1));
    EXPECT_OK(cluster.check_everything());
  });
}

TEST(Drift, AStandbyThatCannotCallItsPeerSaysSoOnBothNodes) {
  with_cluster({.paired = true}, [](Cluster& cluster) {
    cluster.network.bar_dialing(1, true);
    cluster.runtime.sleep(20s);
    EXPECT_EQ(problem_kinds(cluster, 1), "peer-unreachable");
    EXPECT_EQ(problem_kinds(cluster, 0), "peer-peer-unreachable");
    cluster.network.bar_dialing(1, false);
    cluster.runtime.sleep(5s);
    EXPECT_EQ(problem_kinds(cluster, 0), "");
  });
}

TEST(Demotion, ADemotedNodeTakesNoClientWhateverItsRoleUntilItIsPromoted) {
  with_cluster({.paired = true, .etcd = false}, [](Cluster& cluster) {
    Gate& gate = cluster.machine(0).life->pair->gate();
    const Term term = *gate.admit();
    ASSERT_OK(cluster.call(0, [](Cluster::Life& life) { return life.pair->demote(); }));
    EXPECT_TRUE(gate.execute(term, IoRequest::flush()).is(Fault::not_serving));
    EXPECT_FALSE(gate.admit().ok());
    EXPECT_EQ(problem_kinds(cluster, 0), "demoted");
    ASSERT_OK(switch_over(cluster, 0));
    ASSERT_OK(cluster.await_active(true));
    ASSERT_OK(write_random(cluster, {0, 4 * KiB}, 1));
    ASSERT_OK(cluster.stop(1));
    cluster.runtime.sleep(1s);
    EXPECT_FALSE(gate.admit().ok());
    ASSERT_OK(promote(cluster, 0, {}));
    EXPECT_OK(cluster.read(0, cluster.volume(0)));
  });
}

}  // namespace
}  // namespace dormouse::testing
