// Volumes that change, and nodes that stop, in the middle of other work.
#include "tests/support/fake_driver.h"
#include "tests/unit/harness.h"

namespace dormouse::testing {
namespace {

Cluster::Options two_volumes() {
  Cluster::Options options = roomy();
  options.volume_bytes = {16 * MiB, 16 * MiB};
  return options;
}

Status remove_second_volume(Cluster& cluster, size_t node) {
  return cluster.call(node, [](Cluster::Life& life) {
    return life.pair->reconfigure([&] {
      return life.engine->admin().remove_volume(life.engine->status().volumes().numbered(1));
    });
  });
}

TEST(Volumes, RemovingOneWhileTheDisksAreComparedFailsOnlyTheComparison) {
  Cluster::Options options = two_volumes();
  options.paired = true;
  options.hdd_latency = 100ms;
  for (const size_t changed : {0U, 1U}) {
    simulate(options, [&](Cluster& cluster) {
      const std::string data = random_bytes(cluster.random(), 16 * MiB);
      for (const size_t node : {0U, 1U}) {
        cluster.machine(node).disks[1]->poke(0, text_bytes(data));
        ASSERT_OK(cluster.format(node, options.format));
        ASSERT_OK(cluster.start(node));
      }
      const auto promoter = cluster.runtime.spawn("promoter", [&] {
        const auto promote = [](Cluster::Life& life) {
          return life.pair->promote({.initial = true});
        };
        EXPECT_FAILS(cluster.call(0, promote), "is closed");
      });
      cluster.runtime.sleep(1s);
      EXPECT_OK(remove_second_volume(cluster, changed));
    });
  }
}

TEST(Volumes, TheOnlyCopyOfDirtyDataIsNotRemovedWhileASharedDiskIsOutOfReach) {
  with_cluster(two_volumes(), [](Cluster& cluster) {
    ASSERT_OK(write_random(cluster, Range::sized(cluster.volume(1).begin, 4 * KiB)));
    ASSERT_OK(cluster.stop(0));
    cluster.options.paired = cluster.options.shared_disks = true;
    ASSERT_OK(cluster.start(0));
    EXPECT_FAILS(remove_second_volume(cluster, 0), "this node alone has dirty data");
    EXPECT_EQ(cluster.engine().status().dirty_bytes(), 4 * KiB);
  });
}

TEST(Volumes, AStandbyThatRestartsWithOtherVolumesSignsOutWithoutEtcd) {
  Cluster::Options options = two_volumes();
  options.paired = true;
  options.etcd = false;
  with_cluster(options, [](Cluster& cluster) {
    cluster.kill(1);
    cluster.machine(1).disks.pop_back();
    ASSERT_OK(cluster.start(1));
    cluster.runtime.sleep(5s);
    ASSERT_EQ(cluster.status(0)->role, Role::active);
    EXPECT_OK(write_random(cluster, {0, 4 * KiB}));
  });
}

TEST(Volumes, TheDisksStillSleepOnRequestAfterOneIsRemoved) {
  std::array<bool, 2> stopped{};
  Cluster::Options options = two_volumes();
  options.make_spindle = [&, made = size_t{0}](Runtime& runtime) mutable {
    return std::make_shared<Spindle>(runtime, std::make_unique<FakeDriver>(stopped.at(made++ % 2)),
                                     SleepSettings());
  };
  with_cluster(options, [&](Cluster& cluster) {
    ASSERT_OK(remove_second_volume(cluster, 0));
    EXPECT_OK(cluster.engine().admin().sleep_disks());
    EXPECT_TRUE(stopped[0]);
  });
}

TEST(Stop, ADrainThatItOvertakesChangesNoDeviceAfterIt) {
  for (Duration delay = 0ms; delay < 300ms && !HasFailure(); delay += 10ms) {
    with_cluster(two_volumes(), [&](Cluster& cluster) {
      for (const VolumeId id : {0U, 1U})
        ASSERT_OK(write_random(cluster, Range::sized(cluster.volume(id).begin, 3 * MiB + 512)));
      Engine& engine = cluster.engine();
      const auto drainer =
          cluster.runtime.spawn("drainer", [&] { std::ignore = engine.admin().drain(); });
      cluster.runtime.sleep(delay);
      ASSERT_OK(engine.close());
      cluster.on_device_change = [](size_t) { ADD_FAILURE() << "a write after the stop"; };
      cluster.runtime.sleep(10s);
      cluster.on_device_change = {};
    });
  }
}

TEST(Drain, AWriteThatIsOverwrittenMeanwhileStillReachesTheDiskInSomeVersion) {
  Cluster::Options options = roomy();
  options.hdd_latency = 100ms;
  with_cluster(options, [](Cluster& cluster) {
    constexpr Range kLast = Range::sized(60 * MiB, 512);
    ASSERT_OK(write_random(cluster, kLast));
    ASSERT_OK(cluster.flush(0));
    for (uint64_t at = 0; at < 20 * MiB; at += MiB)
      ASSERT_OK(write_random(cluster, Range::sized(at, 512)));
    const auto overwriter = cluster.runtime.spawn("overwriter", [&] {
      cluster.runtime.sleep(500ms);
      EXPECT_OK(write_random(cluster, kLast));
      EXPECT_OK(cluster.flush(0));
      EXPECT_OK(cluster.engine().components().store->checkpoint());
    });
    ASSERT_OK(cluster.engine().admin().drain());
    EXPECT_FALSE(all_zero(text_bytes(cluster.machine(0).disks[0]->peek(kLast))));
  });
}

TEST(OutOfSyncMap, StillFitsTheSuperblockAfterManyRunsAreSplit) {
  with_cluster(roomy(GiB), [](Cluster& cluster) {
    PairMetadata& metadata = cluster.engine().replication().metadata;
    Ranges holes;
    for (uint64_t at = 0; at < GiB; at += 8 * KiB) holes.push_back(Range::sized(at, kPageBytes));
    metadata.mark_out_of_sync({cluster.volume(0)});
    metadata.mark_in_sync(holes);
    ASSERT_OK(cluster.engine().components().store->checkpoint());
    const auto stored = cluster.engine().components().store->out_of_sync.snapshot(0).out_of_sync;
    EXPECT_LE(stored.size(), kMaxOutOfSyncRuns);
    RangeSet covered;
    covered.add(stored);
    for (const Range run : metadata.out_of_sync()) ASSERT_TRUE(covered.gaps(run).empty());
  });
}

}  // namespace
}  // namespace dormouse::testing
