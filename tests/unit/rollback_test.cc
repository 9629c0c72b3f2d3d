// Nodes and disks that go back in time: restored, reverted, cloned or exchanged.
#include "replication/session/generations.h"
#include "tests/unit/pair_harness.h"

namespace dormouse::testing {
namespace {

// Afterwards node 0 serves alone, and node 1 has withdrawn.
void go_alone(Cluster& cluster) {
  ASSERT_OK(cluster.stop(1));
  ASSERT_OK(write_and_rest(cluster, 0));
}

void rejoin(Cluster& cluster, size_t node) {
  ASSERT_OK(cluster.start(node));
  ASSERT_OK(cluster.await_active(true));
}

struct RestoreCase {
  size_t node;
  bool etcd;
  bool with_memory;
  bool shared_disks;
};

TEST(Rollback, ARestoredNodeIsBroughtUpToDateHoweverRecentItsBackup) {
  for (int bits = 0; bits < 16; ++bits) {
    const RestoreCase is{size_t(bits & 1), (bits & 2) != 0, (bits & 4) != 0, (bits & 8) != 0};
    SCOPED_TRACE(bits);
    with_cluster({.paired = true, .etcd = is.etcd, .shared_disks = is.shared_disks},
                 [&](Cluster& cluster) {
                   ASSERT_OK(write_and_rest(cluster, 0));
                   const Cluster::Backup backup = cluster.back_up(is.node, is.with_memory);
                   ASSERT_OK(write_random(cluster, {0, 4 * KiB}));
                   cluster.runtime.sleep(300ms);
                   cluster.restore(is.node, backup);
                   cluster.boot(is.node);
                   EXPECT_FALSE(ever_serves(cluster, is.node, 10s));
                   rejoin(cluster, is.node);  // a fence may have switched it off
                   ASSERT_OK(switch_over(cluster, 1 - is.node));
                   EXPECT_OK(cluster.check_everything());
                 });
  }
}

TEST(Rollback, ABackupFromWhenItServedAloneIsKnownByThePeerOrByEtcd) {
  for (const bool by_etcd : {false, true}) {
    with_cluster({.paired = true}, [&](Cluster& cluster) {
      go_alone(cluster);
      const Cluster::Backup backup = cluster.back_up(0, false);
      rejoin(cluster, 1);
      ASSERT_OK(write_and_rest(cluster, 0));
      cluster.restore(0, backup);
      ASSERT_OK(cluster.await_active(false));
      ASSERT_OK(write_and_rest(cluster, 1));

      cluster.etcd.reachable[0] = by_etcd;
      cut_link(cluster, by_etcd);
      cluster.boot(0);
      EXPECT_FALSE(ever_serves(cluster, 0));
      // Once the node has stored its rollback, it stays out even with no witness in reach.
      cluster.etcd.reachable[0] = false;
      cut_link(cluster);
      cluster.kill(0);
      cluster.boot(0);
      EXPECT_FALSE(ever_serves(cluster, 0));
      cut_link(cluster, false);
      EXPECT_OK(cluster.check_everything());
    });
  }
}

TEST(Rollback, TheWitnessOutlivesItsOwnRestartAndManyGenerations) {
  with_cluster({.paired = true, .etcd = false, .generation_interval = 1s}, [](Cluster& cluster) {
    const Cluster::Backup backup = cluster.back_up(1, false);
    for (int round = 0; round < 40; ++round) ASSERT_OK(write_and_rest(cluster, 0));
    cluster.restore(1, backup);
    cluster.runtime.sleep(2s);
    ASSERT_OK(promote(cluster, 0, {.force = true}));
    for (int round = 0; round < 40; ++round) {
      ASSERT_OK(write_and_rest(cluster, 0, {8 * KiB, 9 * KiB}));
      cluster.cut_power(0);
      ASSERT_OK(cluster.start(0));
      ASSERT_OK(cluster.await_active(false));
    }
    rejoin(cluster, 1);
    EXPECT_OK(cluster.check_everything());
  });
}

TEST(Rollback, ALongAbsenceIsNoRollback) {
  with_cluster({.paired = true, .generation_interval = 1s}, [](Cluster& cluster) {
    ASSERT_OK(write_and_rest(cluster, 0, cluster.volume(0)));
    cluster.cut_power(1);
    for (int round = 0; round < 40; ++round) ASSERT_OK(write_and_rest(cluster, 0));
    const uint64_t epoch = cluster.status(0)->epoch;
    rejoin(cluster, 1);
    EXPECT_EQ(cluster.status(0)->epoch, epoch);
    EXPECT_EQ(resync_bytes(cluster, 0), 8 * KiB);
  });
}

TEST(Rollback, ARestoredNodeThatServedUnseenOverwritesNothingAndIsNotOverwritten) {
  with_cluster({.paired = true, .etcd = false}, [](Cluster& cluster) {
    go_alone(cluster);
    const Cluster::Backup backup = cluster.back_up(0, false);
    rejoin(cluster, 1);
    ASSERT_OK(write_and_rest(cluster, 0));
    cluster.restore(0, backup);
    cut_link(cluster);
    ASSERT_OK(cluster.start(0));
    ASSERT_TRUE(ever_serves(cluster, 0));  // No witness is in reach.
    const std::string own(4 * KiB, 'x');
    ASSERT_OK(
        cluster.engine(0).io().execute(IoRequest::write({64 * KiB, 68 * KiB}, text_bytes(own))));

    cut_link(cluster, false);
    cluster.runtime.sleep(1min);
    EXPECT_EQ(problem_kinds(cluster, 0), "rolled-back peer-absent");
    EXPECT_OK(cluster.read(1, cluster.volume(0)));
    EXPECT_PRED_FORMAT2(::testing::IsSubstring, "--overwrite-peer",
                        cluster.status(1)->peer_problem);
    std::string kept(own.size(), '\0');
    ASSERT_OK(cluster.engine(0).io().execute(
        IoRequest::read({64 * KiB, 68 * KiB}, writable_bytes(kept))));
    EXPECT_EQ(kept, own);

    ASSERT_OK(promote(cluster, 1, {.overwrite_peer = true}));
    EXPECT_OK(cluster.check_everything());
  });
}

TEST(Rollback, WhenBothAreRestoredTheOperatorMustNameTheLoss) {
  with_cluster({.paired = true, .generation_interval = 1s}, [](Cluster& cluster) {
    ASSERT_OK(write_and_rest(cluster, 0));
    const std::array backups{cluster.back_up(0, true), cluster.back_up(1, true)};
    const Oracle as_backed_up = cluster.oracle;
    for (int round = 0; round < 3; ++round) ASSERT_OK(write_and_rest(cluster, 0));
    for (const size_t node : {0U, 1U}) cluster.restore(node, backups.at(node));
    for (const size_t node : {0U, 1U}) cluster.boot(node);
    EXPECT_FAILS(cluster.await_active(false), "gone back in time");
    EXPECT_FALSE(cluster.status(0)->promotable);
    EXPECT_FAILS(promote(cluster, 0, {.force = true}), "--accept-data-loss");

    const uint64_t history = cluster.machine(0).life->pair->history().flushed;
    ASSERT_OK(promote(cluster, 0, {.force = true, .accept_data_loss = true}));
    EXPECT_NE(cluster.machine(0).life->pair->history().flushed, history) << "hosts must be told";
    cluster.oracle = as_backed_up;
    EXPECT_OK(cluster.check_everything());
    cluster.runtime.sleep(10s);
    EXPECT_EQ(problem_kinds(cluster, 0), "");
  });
}

TEST(Rollback, ACloneThatWasBootedOnceLeavesNoHandoverBehind) {
  for (const size_t original : {0U, 1U}) {
    for (const bool with_memory : {false, true}) {
      with_cluster({.paired = true}, [&](Cluster& cluster) {
        ASSERT_OK(write_and_rest(cluster, 0));
        cluster.boot_clone(original, cluster.back_up(original, with_memory));
        cluster.runtime.sleep(20s);
        cluster.kill(Cluster::kClone);
        EXPECT_EQ(cluster.status(0)->epoch, 1U);

        cut_link(cluster);
        EXPECT_FALSE(ever_serves(cluster, 1));
        EXPECT_OK(write_random(cluster, {0, 4 * KiB}));
        cut_link(cluster, false);
        EXPECT_OK(cluster.check_everything());
      });
    }
  }
}

void exchange_disk(Cluster& cluster, size_t node) {
  Medium& disk = *cluster.machine(node).disks[0];
  disk.poke(0, text_bytes(random_bytes(cluster.random(), disk.info.size_bytes)));
}

TEST(Rollback, AnotherDiskOfTheSameIdentityNeitherOverwritesNorIsOverwritten) {
  for (const size_t exchanged : {0U, 1U}) {
    with_cluster({.paired = true}, [&](Cluster& cluster) {
      ASSERT_OK(write_and_rest(cluster, 0, cluster.volume(0)));
      ASSERT_OK(cluster.check_everything());
      ASSERT_OK(cluster.stop(1));
      ASSERT_OK(cluster.stop(0));
      exchange_disk(cluster, exchanged);
      Medium& standbys = *cluster.machine(1).disks[0];
      const std::string before = standbys.peek({0, standbys.info.size_bytes});
      for (const size_t node : {0U, 1U}) ASSERT_OK(cluster.start(node));
      cluster.runtime.sleep(1min);
      EXPECT_PRED_FORMAT2(::testing::IsSubstring, "holds other data",
                          cluster.status(0)->peer_problem);
      EXPECT_EQ(cluster.engine(1).status().dirty_bytes(), 0U);
      EXPECT_TRUE(standbys.peek({0, standbys.info.size_bytes}) == before);
    });
  }
}

TEST(Rollback, AfterAPowerCutTheNodeWhoseDiskHasNotChangedServes) {
  with_cluster({.paired = true}, [](Cluster& cluster) {
    ASSERT_OK(write_and_rest(cluster, 0, cluster.volume(0)));
    ASSERT_OK(cluster.check_everything());
    for (const size_t node : {0U, 1U}) cluster.cut_power(node);
    exchange_disk(cluster, 0);
    for (const size_t node : {0U, 1U}) cluster.boot(node);
    EXPECT_FALSE(ever_serves(cluster, 0));
    EXPECT_OK(cluster.read(1, cluster.volume(0)));
  });
}

TEST(Generations, AreBoundedAndAPeerOfTheFirstReleaseIsNeverAccused) {
  peer::Report node;
  node.set_node(7);
  node.set_revision(1);
  peer::PairState& state = *node.mutable_state();
  for (uint64_t token = 1; token <= 1000; ++token) {
    begin_generation(state, 7, token);
    state.mutable_generations()->rbegin()->set_shown(token % 100 == 0);
  }
  EXPECT_LE(state.generations_size(), 16);

  peer::Report witness;
  peer::Generation& seen = *witness.mutable_state()->mutable_peer_generation();
  const auto accuses = [&](uint64_t number, uint64_t token, uint64_t sequence = 0) {
    seen.set_node(7);
    seen.set_number(number);
    seen.set_token(token);
    seen.set_sequence(sequence);
    return is_rolled_back(node, witness);
  };
  EXPECT_FALSE(accuses(900, 900));
  EXPECT_FALSE(accuses(100, 100)) << "too old to tell";
  EXPECT_TRUE(accuses(900, 900, 1)) << "writes are missing";
  EXPECT_TRUE(accuses(900, 5)) << "another history";
  EXPECT_TRUE(accuses(950, 950)) << "never shown in this history";
  EXPECT_TRUE(accuses(1001, 1001));
  node.set_revision(0);
  EXPECT_FALSE(accuses(1001, 1001));
}

}  // namespace
}  // namespace dormouse::testing
