// Bulk writes, which skip the log, and long scans.
#include "tests/support/fake_driver.h"
#include "tests/unit/harness.h"

namespace dormouse::testing {
namespace {

TEST(Stream, ABulkWriteReachesTheSsdOnceEvenOverAHoleOrOlderData) {
  with_cluster(roomy(), [](Cluster& cluster) {
    const Medium& ssd = *cluster.machine(0).ssd;
    ASSERT_OK(cluster.write(0, {0, 5 * MiB}, {}, true));
    for (int pass = 0; pass < 2; ++pass) {
      const uint64_t before = ssd.bytes_written;
      ASSERT_OK(write_random(cluster, {0, 4 * MiB}));
      ASSERT_OK(cluster.flush(0));
      // A frame of 4 KiB for each batch of so small a ring, and a checkpoint or two.
      EXPECT_LT(ssd.bytes_written - before, 4 * MiB + 512 * KiB);
      EXPECT_EQ(cluster.engine().components().store->log.with_index(
                    [](const auto& index) { return index.bytes(0); }),
                MiB);
    }
    cluster.cut_power(0);
    ASSERT_OK(cluster.start(0));
    EXPECT_OK(cluster.check_everything());
  });
}

TEST(Stream, ASetIsWrittenInBulkHoweverItsPiecesLieInTheRing) {
  constexpr uint64_t kHalf = 32 * KiB;
  const std::vector<Ranges> orders{
      {{0, kHalf}, {kHalf, 2 * kHalf}},
      {{kHalf, 2 * kHalf}, {0, kHalf}},
      {{0, kHalf}, {MiB, MiB + kPageBytes}, {kHalf, 2 * kHalf}},
      {{MiB, MiB + 512}, {0, 2 * kHalf}},  // the set is not aligned in the ring
      {{0, 2 * kHalf}, {kPageBytes, 2 * kPageBytes}},
  };
  for (const Ranges& writes : orders) {
    with_cluster(roomy(), [&](Cluster& cluster) {
      for (const Range range : writes) ASSERT_OK(write_random(cluster, range));
      ASSERT_OK(cluster.flush(0));
      EXPECT_EQ(cluster.engine().components().store->sets.dirty_bytes(0), 2 * kHalf);
      cluster.cut_power(0);
      ASSERT_OK(cluster.start(0));
      EXPECT_OK(cluster.check_everything());
    });
  }
}

TEST(Stream, ADamagedBulkSetRecordIsAnErrorAndNeverTheOlderData) {
  with_cluster(roomy(), [](Cluster& cluster) {
    constexpr Range kSet{MiB, MiB + 64 * KiB};
    ASSERT_OK(write_random(cluster, kSet));
    ASSERT_OK(cluster.engine().admin().drain());
    cluster.runtime.sleep(1s);
    const Store& store = *cluster.engine().components().store;
    const uint64_t frame = store.geometry.log_offset() + store.log.position().head;
    ASSERT_OK(write_random(cluster, kSet));
    ASSERT_OK(cluster.flush(0));
    cluster.runtime.sleep(300ms);  // for the flush marker
    cluster.cut_power(0);
    // The third start reads it whole, as after an error that passes.
    for (int restart = 0; restart < 3; ++restart) {
      if (restart != 1)
        cluster.machine(0).ssd->flip_bit(frame + sizeof(FrameHeader) + sizeof(Record));
      ASSERT_OK(cluster.start(0));
      EXPECT_TRUE(cluster.read(0, kSet).is(Fault::corrupt));
      EXPECT_EQ(cluster.engine().admin().lost_ranges(), Ranges{kSet});
      cluster.kill(0);
    }
  });
}

TEST(Stream, ALongOneIsSharedWithADiskThatIsUpAndWakesNone) {
  bool stopped = false;
  Cluster::Options options = roomy();
  options.memory_bytes = 96 * MiB;
  options.make_spindle = [&](Runtime& runtime) {
    return std::make_shared<Spindle>(runtime, std::make_unique<FakeDriver>(stopped),
                                     SleepSettings());
  };
  with_cluster(options, [&](Cluster& cluster) {
    const Medium& disk = *cluster.machine(0).disks[0];
    ASSERT_OK(cluster.engine().admin().sleep_disks());
    ASSERT_OK(write_random(cluster, {0, 4 * MiB}));
    cluster.runtime.sleep(1s);
    EXPECT_TRUE(stopped);
    EXPECT_EQ(disk.bytes_written, 0U);

    ASSERT_OK(cluster.engine().admin().wake_disks());
    cluster.machine(0).ssd->faults.set(failing(Medium::Access::read));
    ASSERT_OK(write_random(cluster, {4 * MiB, 8 * MiB}));
    cluster.runtime.sleep(1s);
    EXPECT_EQ(disk.bytes_written, 4 * MiB);
    cluster.machine(0).ssd->faults.set({});
    EXPECT_OK(cluster.check_everything());
  });
}

TEST(Stream, AScanOfFourTimesTheCacheLeavesWhatIsHot) {
  with_cluster(roomy(), [](Cluster& cluster) {
    const auto read = [&](Range range) {
      for (const Range piece : Pieces(range, 64 * KiB)) ASSERT_OK(cluster.read(0, piece));
    };
    constexpr Range kHot{60 * MiB, 62 * MiB};
    read(kHot);
    read({0, 48 * MiB});
    const Counter& misses = cluster.engine().status().volumes().find(0)->read_from_disk;
    const uint64_t before = misses.total();
    read(kHot);
    EXPECT_EQ(misses.total(), before);
  });
}

}  // namespace
}  // namespace dormouse::testing
