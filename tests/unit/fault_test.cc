// Devices that rot, fail and fill up.
#include "tests/unit/harness.h"

namespace dormouse::testing {
namespace {

using Access = Medium::Access;
constexpr Range kVictim{MiB + 64 * KiB, MiB + 68 * KiB};

enum class Place { log, set };

// Leaves kVictim dirty in one place on each SSD and in no node's DRAM, then corrupts it on `nodes`.
void corrupt_dirty_block(Cluster& cluster, Place place, const std::vector<size_t>& nodes) {
  const std::string data = random_bytes(cluster.random(), kVictim.size());
  // Less than a whole set, which would skip the log.
  ASSERT_OK(write_random(cluster, Range::sized(kVictim.end, 56 * KiB)));
  ASSERT_OK(cluster.write(0, kVictim, text_bytes(data)));
  for (const Range set :
       Pieces(Range::sized(8 * MiB, place == Place::log ? 512 * KiB : 4 * MiB), 64 * KiB))
    ASSERT_OK(write_random(cluster, Range::sized(set.begin, 60 * KiB)));
  ASSERT_OK(cluster.flush(0));
  cluster.runtime.sleep(1s);
  for (const size_t node : nodes) {
    const std::vector<uint64_t> copies = find_on(*cluster.machine(node).ssd, data);
    ASSERT_EQ(copies.size(), 1U);
    ASSERT_EQ(copies[0] >= cluster.engine(node).store().geometry.set_offset(0),
              place == Place::set);
    cluster.machine(node).ssd->flip_bit(copies[0] + 100);
  }
}

Cluster::Options roomy_pair() {
  Cluster::Options options = roomy(16 * MiB);
  options.paired = true;
  return options;
}

class Corruption : public ::testing::TestWithParam<Place> {};

TEST_P(Corruption, WithNoGoodCopyReadsFailAndTheRangeIsListed) {
  with_cluster(roomy(16 * MiB), [](Cluster& cluster) {
    corrupt_dirty_block(cluster, GetParam(), {0});
    for (int restart = 0; restart < 2; ++restart) {
      EXPECT_TRUE(cluster.read(0, kVictim).is(Fault::corrupt));
      EXPECT_OK(cluster.read(0, {kVictim.end, kVictim.end + 8 * KiB}));
      EXPECT_FAILS(cluster.engine().drain(), "\"v0\" at 1114112+4096");
      EXPECT_EQ(cluster.engine().lost_ranges(), Ranges{kVictim});
      cluster.cut_power(0);
      ASSERT_OK(cluster.start(0));
    }
    // Writing half of it again mends that half only.
    ASSERT_OK(write_random(cluster, {kVictim.begin, kVictim.begin + 2 * KiB}));
    EXPECT_FAILS(cluster.engine().drain(), "\"v0\" at 1116160+2048");
    EXPECT_OK(cluster.read(0, {kVictim.begin, kVictim.begin + 2 * KiB}));
    ASSERT_OK(write_random(cluster, {kVictim.begin + 2 * KiB, kVictim.end}));
    EXPECT_OK(cluster.check_everything());
  });
}

TEST_P(Corruption, ADirtyBlockIsMendedFromThePeerWhenItIsRead) {
  with_cluster(roomy_pair(), [](Cluster& cluster) {
    corrupt_dirty_block(cluster, GetParam(), {0});
    EXPECT_OK(cluster.read(0, kVictim));
    EXPECT_EQ(cluster.machine(0).life->pair->counters().mended_bytes, kVictim.size());
    EXPECT_OK(cluster.check_everything());
  });
}

TEST_P(Corruption, WhatWriteBackFindsIsMendedOnEitherNode) {
  for (const size_t node : {0U, 1U}) {
    with_cluster(roomy_pair(), [&](Cluster& cluster) {
      corrupt_dirty_block(cluster, GetParam(), {node});
      cluster.runtime.sleep(60s);
      EXPECT_EQ(cluster.engine(node).dirty_bytes(), 0U);
      EXPECT_OK(cluster.check_everything());
    });
  }
}

TEST_P(Corruption, BothCopiesBadIsAnErrorAndNeverOldData) {
  with_cluster(roomy_pair(), [](Cluster& cluster) {
    corrupt_dirty_block(cluster, GetParam(), {0, 1});
    cluster.runtime.sleep(60s);
    EXPECT_TRUE(cluster.read(0, kVictim).is(Fault::corrupt));
    EXPECT_OK(cluster.await_active(true, 1s));
  });
}

INSTANTIATE_TEST_SUITE_P(Places, Corruption, ::testing::Values(Place::log, Place::set));

TEST(Rot, CleanDataComesFromTheDiskEvenIfTheSsdIsGone) {
  with_cluster(roomy(16 * MiB), [](Cluster& cluster) {
    corrupt_dirty_block(cluster, Place::set, {});
    ASSERT_OK(cluster.engine().drain());
    Medium& ssd = *cluster.machine(0).ssd;
    ssd.flip_bit(find_on(ssd, cluster.machine(0).disks[0]->peek(kVictim)).at(0));
    EXPECT_OK(cluster.read(0, kVictim));
    EXPECT_EQ(cluster.engine().store().sets.usage().corrupt_clean_blocks, 1U);
    ssd.faults.set([](Access, Range) { return fail(Fault::io, "gone"); });
    EXPECT_OK(cluster.read(0, cluster.volume(0)));
  });
}

TEST(Rot, OneFlippedBitAnywhereNeverGivesWrongDataOrStopsTheStart) {
  int errors = 0;
  for (uint64_t seed = 0; seed < 150; ++seed) {
    with_cluster(
        {},
        [&](Cluster& cluster) {
          Workload(cluster, 2, 1ms, 60).finish();
          ASSERT_OK(cluster.flush(0));
          cluster.runtime.sleep(1s);
          cluster.cut_power(0);
          Medium& ssd = *cluster.machine(0).ssd;
          const Ranges used = ssd.allocated({0, ssd.info.size_bytes});
          const Range run = used[cluster.random()() % used.size()];
          // Labels are a small part of the bytes, so half the flips aim at the start of a page.
          const uint64_t offset = pick(cluster.random(), run.begin, run.end - 1);
          ssd.flip_bit(seed % 2 == 0 ? offset : round_down(offset, kPageBytes) + offset % 100);
          ASSERT_OK(cluster.start(0));
          for (const Range piece : Pieces(cluster.volume(0), 16 * KiB)) {
            const Status read = cluster.read(0, piece);
            errors += read.is(Fault::corrupt) ? 1 : 0;
            if (!read.is(Fault::corrupt)) ASSERT_OK(read) << "seed " << seed;
          }
        },
        seed);
  }
  EXPECT_GT(errors, 0);
}

TEST(Rot, DamageToTheLastFlushIsNotTakenForATornWrite) {
  // The seed decides what the cut does to anything that was left unflushed.
  for (uint64_t seed = 0; seed < 20; ++seed) {
    with_cluster(
        roomy(),
        [&](Cluster& cluster) {
          const std::string data = random_bytes(cluster.random(), kVictim.size());
          ASSERT_OK(cluster.write(0, kVictim, text_bytes(data), true));
          cluster.runtime.sleep(250ms);
          cluster.cut_power(0);
          Medium& ssd = *cluster.machine(0).ssd;
          ssd.flip_bit(find_on(ssd, data).at(0));
          ASSERT_OK(cluster.start(0));
          EXPECT_TRUE(cluster.read(0, kVictim).is(Fault::corrupt)) << "seed " << seed;
        },
        seed);
  }
}

TEST(Rot, AfterAKillTheRingProvesTheLastFlush) {
  for (const bool in_label : {true, false}) {
    with_cluster(roomy(), [&](Cluster& cluster) {
      constexpr Range kUnflushed{0, 4 * KiB};
      const std::string data = random_bytes(cluster.random(), kVictim.size());
      ASSERT_OK(cluster.write(0, kVictim, text_bytes(data), true));
      ASSERT_OK(write_random(cluster, kUnflushed));
      cluster.kill(0);
      Medium& ssd = *cluster.machine(0).ssd;
      ssd.flip_bit(find_on(ssd, data).at(0) - (in_label ? 1 : 0));
      ASSERT_OK(cluster.start(0));
      const Status read = cluster.read(0, kVictim);
      EXPECT_TRUE(in_label ? read.ok() : read.is(Fault::corrupt)) << read.message();
      EXPECT_OK(cluster.read(0, kUnflushed));
    });
  }
}

TEST(Rot, AReadThatAFoldOvertakesStillLearnsOfTheLoss) {
  with_cluster(roomy(16 * MiB), [](Cluster& cluster) {
    constexpr Range kSetBefore{MiB, kVictim.begin};
    ASSERT_OK(write_random(cluster, kSetBefore));
    corrupt_dirty_block(cluster, Place::set, {0});
    ASSERT_OK(write_random(cluster, Range::sized(kVictim.begin, 512)));
    const Range sets{cluster.engine().store().geometry.set_offset(0), UINT64_MAX};
    bool delayed = false;
    cluster.machine(0).ssd->faults.set([&](Access access, Range range) {
      if (access == Access::read && range.overlaps(sets) && !std::exchange(delayed, true))
        cluster.runtime.sleep(20s);
      return Status();
    });
    auto reader = cluster.runtime.spawn("reader", [&] {
      EXPECT_TRUE(cluster.read(0, {kSetBefore.begin, kVictim.end}).is(Fault::corrupt));
    });
    cluster.runtime.sleep(10ms);
    EXPECT_TRUE(delayed);
    EXPECT_FAILS(cluster.engine().drain(), "is corrupt");
    reader.reset();
    cluster.machine(0).ssd->faults.set({});
  });
}

TEST(Rot, NoRootIsWrittenBeforeBothMapsAreDurable) {
  with_cluster(roomy(16 * MiB), [](Cluster& cluster) {
    const Geometry geometry = cluster.engine().store().geometry;
    const Range maps{geometry.map_offset(0), geometry.log_offset()};
    Medium& ssd = *cluster.machine(0).ssd;
    const std::string first = ssd.peek(maps);
    ssd.faults.set([&](Access access, Range range) {
      if (access == Access::write && range.begin < maps.begin) {
        EXPECT_TRUE(ssd.peek(maps) == ssd.peek_durable(maps));
      }
      return Status();
    });
    ASSERT_OK(write_random(cluster, {0, 4 * MiB}));
    cluster.runtime.sleep(10s);
    ssd.faults.set({});
    EXPECT_TRUE(ssd.peek(maps) != first);
  });
}

TEST(Rot, ADestroyedStretchOfLogIsRefusedRatherThanSkipped) {
  with_cluster(roomy(), [](Cluster& cluster) {
    for (uint64_t i = 0; i < 10; ++i)
      ASSERT_OK(
          cluster.write(0, Range::sized(i * MiB, 100), text_bytes(std::string(100, 'x')), true));
    const uint64_t log = cluster.engine().store().geometry.log_offset();
    cluster.cut_power(0);
    cluster.machine(0).ssd->poke(log + 2 * kPageBytes,
                                 text_bytes(std::string(2 * kPageBytes, '\0')));
    EXPECT_FAILS(cluster.start(0), "log is destroyed");
  });
}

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
      EXPECT_FAILS(cluster.engine().drain(), "still dirty: \"v0\" at 0+3145828");
      disk.cut_power(cluster.random(), false);  // what a failed flush may mean
      cluster.runtime.sleep(1h);
      EXPECT_LT(attempts, 2000);
      EXPECT_FALSE(cluster.engine().volumes().find(0)->disk.health().ok());
      disk.faults.set({});
      cluster.runtime.sleep(2min);
      EXPECT_EQ(cluster.engine().dirty_bytes(), 0U);
      EXPECT_OK(cluster.check_everything());
    });
  }
}

TEST(DiskErrors, ABadRangeHoldsUpNothingElse) {
  with_cluster(roomy(), [](Cluster& cluster) {
    cluster.machine(0).disks[0]->faults.set(failing(Access::write, kVictim));
    ASSERT_OK(write_random(cluster, {0, 40 * MiB}));
    EXPECT_FAILS(cluster.engine().drain(), "still dirty: \"v0\" at 1114112+65536");
    EXPECT_EQ(cluster.engine().dirty_bytes(), 64 * KiB);
  });
}

TEST(DiskErrors, WritersWaitWhenTheCacheIsFullOfStuckData) {
  with_cluster(roomy(), [](Cluster& cluster) {
    Medium& disk = *cluster.machine(0).disks[0];
    disk.faults.set(failing(Access::write));
    std::optional<Status> written;
    const auto writer = cluster.runtime.spawn("writer", [&] {
      written = write_random(cluster, {0, 24 * MiB});
    });
    cluster.runtime.sleep(10min);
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
    EXPECT_OK(cluster.engine().drain());
    EXPECT_LT(failures, 0);
    cluster.machine(0).ssd->faults.set({});
    EXPECT_OK(cluster.check_everything());
  });
}

TEST(DiskErrors, ABadSectorIsMendedFromThePeerWithoutUndoingAHeldWrite) {
  with_cluster({.paired = true, .etcd = false}, [](Cluster& cluster) {
    constexpr Range kBad{40 * KiB, 44 * KiB};
    cluster.machine(0).disks[0]->faults.set(failing(Access::read, kBad));
    cluster.kill(1);
    const auto writer = cluster.runtime.spawn("writer", [&] {
      EXPECT_OK(write_random(cluster, {0, 4 * KiB}));
    });
    cluster.runtime.sleep(1s);
    cluster.engine().store().changes.add({{0, 64 * KiB}});  // as if runs had been widened
    ASSERT_OK(cluster.start(1));
    EXPECT_OK(cluster.check_everything());
    EXPECT_EQ(cluster.machine(0).life->pair->counters().mended_bytes, kBad.size());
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
    const CacheDevice& device = *cluster.engine().store().device;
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
    const Store& store = cluster.engine().store();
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
    const Store& store = cluster.engine().store();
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

TEST(DiskErrors, WithoutEtcdTwoChokedNodesNeverBothTakeOver) {
  std::array<peer::Report, 2> nodes;
  for (uint64_t id = 1; peer::Report & node : nodes) {
    node.set_node(id++);
    node.set_choked(true);
    node.set_unflushed(true);
    node.mutable_state()->set_pair_id(1);
    node.mutable_state()->mutable_membership()->set_active(1);
    node.mutable_state()->mutable_membership()->set_standby(2);
  }
  EXPECT_EQ(decide_when_inactive(nodes[0], &nodes[1], true).move, Move::take_over);
  EXPECT_EQ(decide_when_inactive(nodes[1], &nodes[0], true).move, Move::none);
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
