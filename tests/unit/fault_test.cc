// Devices that fail, hang and fill up.
#include "tests/unit/harness.h"

namespace dormouse::testing {
namespace {

using Access = Medium::Access;

TEST(DiskErrors, DataStaysDirtyRetriesBackOffAndWorkResumes) {
  for (const Medium::Hook& fault : {failing(Access::write), failing(Access::flush),
                                    failing(Access::write, {0, UINT64_MAX}, Fault::no_space)}) {
    with_cluster(roomy(16 * MiB), [&](Cluster& cluster) {
      Medium& disk = *cluster.machine(0).disks[0];
      int attempts = 0;
      disk.faults.set([&](Access access, Range range) {
        Status outcome = fault(access, range);
        attempts += outcome.ok() ? 0 : 1;
        return outcome;
      });
      ASSERT_OK(write_random(cluster, {0, 3 * MiB + 100}));
      EXPECT_FAILS(cluster.engine().admin().drain(), "still dirty: \"v0\" at 0+3145828");
      disk.cut_power(cluster.random(), false);  // what a failed flush may mean
      cluster.runtime.sleep(1h);
      EXPECT_LT(attempts, 2000);
      EXPECT_FALSE(cluster.engine().status().volumes().find(0)->disk.health().ok());
      disk.faults.set({});
      cluster.runtime.sleep(2min);
      EXPECT_EQ(cluster.engine().status().dirty_bytes(), 0U);
      EXPECT_OK(cluster.check_everything());
    });
  }
}

TEST(DiskErrors, ABadRangeHoldsUpNothingElse) {
  with_cluster(roomy(), [](Cluster& cluster) {
    cluster.machine(0).disks[0]->faults.set(
        failing(Access::write, Range::sized(MiB + 64 * KiB, 4 * KiB)));
    ASSERT_OK(write_random(cluster, {0, 40 * MiB}));
    EXPECT_FAILS(cluster.engine().admin().drain(), "still dirty: \"v0\" at 1114112+65536");
    EXPECT_EQ(cluster.engine().status().dirty_bytes(), 64 * KiB);
  });
}

TEST(DiskErrors, WritersWaitForAWhileWhenTheCacheIsFullOfStuckData) {
  with_cluster(roomy(), [](Cluster& cluster) {
    Medium& disk = *cluster.machine(0).disks[0];
    disk.faults.set(failing(Access::write));
    std::optional<Status> written;
    const auto writer = cluster.runtime.spawn("writer", [&] {
      written = write_random(cluster, {0, 24 * MiB});
    });
    cluster.runtime.sleep(20s);
    EXPECT_FALSE(written.has_value());
    disk.faults.set({});
    cluster.runtime.sleep(2min);
    EXPECT_OK(written.value_or(fail(Fault::timeout, "still waiting")));
    EXPECT_OK(cluster.read(0, {0, 24 * MiB}));
  });
}

TEST(SsdErrors, APassingReadErrorLosesNothing) {
  with_cluster({}, [](Cluster& cluster) {
    ASSERT_OK(write_random(cluster, {0, 100}));  // too little for DRAM to keep
    int failures = 3;
    cluster.machine(0).ssd->faults.set([&](Access access, Range) {
      return access == Access::read && failures-- > 0 ? fail(Fault::io, "hiccup") : Status();
    });
    EXPECT_OK(cluster.engine().admin().drain());
    EXPECT_LT(failures, 0);
    cluster.machine(0).ssd->faults.set({});
    EXPECT_OK(cluster.check_everything());
  });
}

TEST(DiskErrors, ABadSectorIsRepairedFromThePeerWithoutUndoingAHeldWrite) {
  with_cluster({.paired = true, .etcd = false}, [](Cluster& cluster) {
    constexpr Range kBad{40 * KiB, 44 * KiB};
    cluster.machine(0).disks[0]->faults.set(failing(Access::read, kBad));
    cluster.kill(1);
    const auto writer = cluster.runtime.spawn("writer", [&] {
      EXPECT_OK(write_random(cluster, {0, 4 * KiB}));
    });
    cluster.runtime.sleep(1s);
    cluster.engine().components().store->out_of_sync.add(
        {{0, 64 * KiB}});  // as if runs had been widened
    ASSERT_OK(cluster.start(1));
    EXPECT_OK(cluster.check_everything());
    EXPECT_EQ(cluster.machine(0).life->pair->counters().repaired_bytes, kBad.size());
  });
}

TEST(SsdErrors, AFailedFlushIsNeverFollowedByAGoodOne) {
  with_cluster({}, [](Cluster& cluster) {
    ASSERT_OK(write_random(cluster, {0, 8 * KiB}));
    cluster.machine(0).ssd->faults.set(failing(Access::flush));
    EXPECT_FAILS(cluster.flush(0), "the cache device has failed");
    cluster.machine(0).ssd->faults.set({});
    EXPECT_FAILS(cluster.flush(0), "the cache device has failed");
    EXPECT_FAILS(write_random(cluster, {0, 100}), "the cache device has failed");
    EXPECT_OK(cluster.read(0, {0, 8 * KiB}));
    // The ring still has what the device dropped.
    cluster.kill(0);
    cluster.machine(0).ssd->cut_power(cluster.random(), true);
    ASSERT_OK(cluster.start(0));
    EXPECT_OK(cluster.check_everything());
  });
}

TEST(SsdErrors, WithoutSpaceAFlushWaitsAndReadsGoOnUntilThereIsSome) {
  with_cluster({}, [](Cluster& cluster) {
    const CacheDevice& device = *cluster.engine().components().store->device;
    cluster.machine(0).ssd->faults.set(failing(Access::write, {0, UINT64_MAX}, Fault::no_space));
    ASSERT_OK(write_random(cluster, {0, 8 * KiB}));
    std::optional<Status> flushed;
    const auto flusher = cluster.runtime.spawn("flusher", [&] { flushed = cluster.flush(0); });
    cluster.runtime.sleep(10min);
    EXPECT_FALSE(flushed.has_value());
    EXPECT_FAILS(device.progress(), "out of space");
    EXPECT_OK(cluster.read(0, cluster.volume(0)));

    cluster.machine(0).ssd->faults.set({});
    cluster.runtime.sleep(1s);
    EXPECT_OK(flushed.value_or(fail(Fault::timeout, "still waiting")));
    EXPECT_OK(device.progress());
    cluster.cut_power(0);
    ASSERT_OK(cluster.start(0));
    EXPECT_OK(cluster.check_everything());
  });
}

TEST(SsdErrors, ASetThatWaitsForSpaceCanBeRead) {
  with_cluster(roomy(), [](Cluster& cluster) {
    const Store& store = *cluster.engine().components().store;
    cluster.machine(0).ssd->faults.set(
        failing(Access::write, {store.geometry.set_offset(0), UINT64_MAX}, Fault::no_space));
    for (const Range set : Pieces({0, 1280 * KiB}, 64 * KiB))
      ASSERT_OK(write_random(cluster, {set.begin, set.end - 4 * KiB}));
    cluster.runtime.sleep(1s);
    ASSERT_FALSE(store.device->progress().ok());
    std::optional<Status> read;
    const auto reader = cluster.runtime.spawn("reader", [&] { read = cluster.read(0, {0, MiB}); });
    cluster.runtime.sleep(10s);
    EXPECT_OK(read.value_or(fail(Fault::timeout, "still waiting")));
    cluster.machine(0).ssd->faults.set({});
    EXPECT_OK(cluster.check_everything());
  });
}

TEST(SsdErrors, AStopKeepsEveryWriteWhenOnlyTheSetsLackSpace) {
  with_cluster(roomy(), [](Cluster& cluster) {
    const Store& store = *cluster.engine().components().store;
    cluster.machine(0).ssd->faults.set(
        failing(Access::write, {store.geometry.set_offset(0), UINT64_MAX}, Fault::no_space));
    ASSERT_OK(cluster.read(0, {8 * MiB, 9 * MiB}));
    ASSERT_OK(write_random(cluster, {0, 1200 * KiB}));
    cluster.runtime.sleep(1s);
    ASSERT_FALSE(store.device->progress().ok());
    ASSERT_OK(write_random(cluster, {2 * MiB, 2 * MiB + 64 * KiB}));
    std::ignore = cluster.stop(0);
    cluster.machine(0).ring.clear();
    cluster.machine(0).ssd->cut_power(cluster.random(), true);
    cluster.machine(0).ssd->faults.set({});
    ASSERT_OK(cluster.start(0));
    EXPECT_OK(cluster.read(0, {0, 3 * MiB}));
  });
}

TEST(SsdErrors, AnActiveWhoseSsdHangsHandsOverAndRejoinsWhenItAnswers) {
  with_cluster({.paired = true}, [](Cluster& cluster) {
    Workload workload(cluster, 3, 10ms);
    cluster.runtime.sleep(200ms);
    const Instant until = cluster.runtime.now() + 2min;
    cluster.machine(0).ssd->faults.set([&cluster, until](Access access, Range) {
      if (access == Access::flush && cluster.runtime.now() < until)
        cluster.runtime.sleep(until - cluster.runtime.now());
      return Status();
    });
    cluster.runtime.sleep(40s);
    EXPECT_EQ(cluster.status(1)->role, Role::active);
    cluster.runtime.sleep(90s);
    workload.stop();
    EXPECT_OK(workload.verdict());
    EXPECT_OK(cluster.check_everything());
  });
}

TEST(DiskErrors, WithoutEtcdTwoSaturatedNodesNeverBothTakeOver) {
  std::array<peer::Report, 2> nodes;
  for (uint64_t id = 1; peer::Report & node : nodes) {
    node.set_node(id++);
    node.set_saturated(true);
    node.set_unflushed(true);
    node.mutable_state()->set_pair_id(1);
    node.mutable_state()->mutable_membership()->set_active(1);
    node.mutable_state()->mutable_membership()->set_standby(2);
  }
  EXPECT_EQ(decide_when_inactive(nodes[0], &nodes[1], true).move, Move::exclude_peer);
  EXPECT_EQ(decide_when_inactive(nodes[1], &nodes[0], true).move, Move::wait);
}

class Failover : public ::testing::TestWithParam<bool> {
 protected:
  static void run(const std::function<void(Cluster&)>& inject, size_t survivor,
                  WriteMode mode = WriteMode::write_back) {
    with_cluster({.paired = true, .etcd = GetParam(), .mode = mode}, [&](Cluster& cluster) {
      Workload workload(cluster, 3, 10ms);
      cluster.runtime.sleep(200ms);
      inject(cluster);
      cluster.runtime.sleep(30s);
      const uint64_t before = workload.acknowledged_writes();
      cluster.runtime.sleep(1s);
      EXPECT_GT(workload.acknowledged_writes(), before);
      EXPECT_EQ(cluster.status(survivor)->role, Role::active);
      cluster.kill(1 - survivor);
      EXPECT_OK(cluster.call(
          survivor, [](Cluster::Life& life) { return life.pair->promote({.force = true}); }));
      workload.stop();
      EXPECT_OK(workload.verdict());
      EXPECT_OK(cluster.read(survivor, cluster.volume(0)));
    });
  }
};

TEST_P(Failover, AFailedSsdOnTheActiveHandsOver) {
  run([](Cluster& cluster) { cluster.machine(0).ssd->faults.set(failing(Access::write)); }, 1);
}

TEST_P(Failover, AFailedDiskOnTheActiveHandsOver) {
  run([](Cluster& cluster) { cluster.machine(0).disks[0]->faults.set(failing(Access::write)); }, 1);
}

TEST_P(Failover, AStandbyWithNoSpaceIsLeftBehind) {
  run(
      [](Cluster& cluster) {
        cluster.machine(1).ssd->faults.set(
            failing(Access::write, {0, UINT64_MAX}, Fault::no_space));
      },
      0);
}

TEST_P(Failover, AStandbyThatCannotWriteThroughIsLeftBehind) {
  run([](Cluster& cluster) { cluster.machine(1).disks[0]->faults.set(failing(Access::write)); }, 0,
      WriteMode::write_through);
}

TEST(DiskErrors, TheActiveSaysWhenTheStandbysDiskFails) {
  with_cluster({.paired = true}, [](Cluster& cluster) {
    EXPECT_FALSE(cluster.status(0)->peer_disk_failed);
    cluster.machine(1).disks[0]->faults.set(failing(Access::write));
    ASSERT_OK(write_random(cluster, {0, 64 * KiB}));
    cluster.runtime.sleep(2min);
    EXPECT_TRUE(cluster.status(0)->peer_disk_failed);
  });
}

TEST(SsdErrors, ASoleNodeWhoseSsdFailsAtAnyPointOfAJoinStillReads) {
  uint64_t point = 0;
  for (bool failed = true; failed && !HasFailure();) {
    SCOPED_TRACE(++point);
    with_cluster({.paired = true}, [&](Cluster& cluster) {
      cluster.kill(1);
      ASSERT_OK(write_random(cluster, {0, 8 * KiB}));
      uint64_t left = point;
      cluster.machine(0).ssd->faults.set([&](Access access, Range) {
        if (access != Access::write || left == 0 || --left > 0) return Status();
        return fail(Fault::io, "worn out");
      });
      ASSERT_OK(cluster.start(1));
      while (left > 0 && !cluster.await_active(true, 1ms).ok()) {
      }
      failed = left == 0;
      cluster.machine(0).ssd->faults.set({});
      cluster.runtime.sleep(10s);
      // Once it has recorded the peer as a member, it rightly steps down instead.
      if (!cluster.machine(0).life->pair->gate().admit().ok()) return;
      ASSERT_EQ(cluster.status(0)->role, Role::active);
      EXPECT_OK(cluster.read(0, {0, 8 * KiB}));
    });
  }
  EXPECT_GT(point, 4U);
}

INSTANTIATE_TEST_SUITE_P(WithAndWithoutEtcd, Failover, ::testing::Bool());

}  // namespace
}  // namespace dormouse::testing
