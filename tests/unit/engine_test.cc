// One node's behaviour under ordinary use.
#include "tests/unit/harness.h"

namespace dormouse::testing {
namespace {

struct Shape {
  uint64_t ssd_sector;
  uint64_t hdd_sector;
  uint64_t block;
  uint64_t set;
};

class Shapes : public ::testing::TestWithParam<Shape> {};

TEST_P(Shapes, UnalignedRequestsMatchAByteModelDuringWriteBack) {
  const Shape shape = GetParam();
  Cluster::Options options{.volume_bytes = {2 * MiB, 100 * KiB + shape.hdd_sector * 3},
                           .ssd_sector_bytes = shape.ssd_sector,
                           .hdd_sector_bytes = shape.hdd_sector};
  options.format = {.size_bytes = 3 * MiB + 64 * KiB + 9 * shape.set,
                    .block_bytes = shape.block,
                    .set_bytes = shape.set,
                    .log_bytes = MiB};
  with_cluster(options, [](Cluster& cluster) {
    Workload workload(cluster, 5, 1ms);
    for (int round = 0; round < 10; ++round) {
      cluster.runtime.sleep(400ms);
      ASSERT_OK(cluster.engine().admin().drain());
    }
    workload.stop();
    EXPECT_OK(workload.verdict());
    EXPECT_GT(workload.acknowledged_writes(), 500U);
    EXPECT_OK(cluster.check_everything());
  });
}

INSTANTIATE_TEST_SUITE_P(Engine, Shapes,
                         ::testing::Values(Shape{512, 512, 512, 4096},
                                           Shape{512, 4096, 512, 64 * KiB},
                                           Shape{4096, 512, 4096, 16 * KiB},
                                           Shape{4096, 4096, 4096, 512 * KiB},
                                           Shape{1, 1, 64 * KiB, 64 * KiB}));

TEST(Engine, StaysWarmAcrossAStopAndACrash) {
  with_cluster(roomy(), [](Cluster& cluster) {
    const Volume* volume = nullptr;
    ASSERT_OK(cluster.read(0, {0, 4 * MiB}));
    ASSERT_OK(cluster.stop(0));
    ASSERT_OK(cluster.start(0));
    ASSERT_OK(cluster.read(0, {0, 6 * MiB}));
    volume = cluster.engine().status().volumes().find(0);
    EXPECT_EQ(volume->read_from_ssd.total(), 4 * MiB);
    cluster.runtime.sleep(15s);
    cluster.cut_power(0);
    ASSERT_OK(cluster.start(0));
    ASSERT_OK(cluster.read(0, {0, 6 * MiB}));
    EXPECT_EQ(cluster.engine().status().volumes().find(0)->read_from_disk.total(), 0U);
  });
}

TEST(Engine, SparseAndPartBlockWritesTakeNoSetAndNeverTouchTheDisk) {
  with_cluster(roomy(TiB), [](Cluster& cluster) {
    const Medium& disk = *cluster.machine(0).disks[0];
    const uint64_t requests = disk.requests;
    Ranges sparse;
    for (uint64_t i = 0; i < 50; ++i) {
      sparse.push_back(Range::sized((i + 1) * GiB + 512, 4 * KiB));
      ASSERT_OK(write_random(cluster, sparse.back()));
    }
    // Hot writes push the log round several times.
    for (int i = 0; i < 200; ++i) {
      ASSERT_OK(write_random(cluster, {0, 60 * KiB}));
      ASSERT_OK(cluster.flush(0));
    }
    for (const Range range : sparse) ASSERT_OK(cluster.read(0, range));
    const Store& store = *cluster.engine().components().store;
    EXPECT_GT(store.log.position().tail, 4 * store.geometry.log_bytes);
    EXPECT_GE(store.sets.usage().free_sets, store.geometry.set_count - 1);
    EXPECT_EQ(disk.requests, requests);
  });
}

TEST(Engine, WritesBackInAddressOrder) {
  with_cluster(roomy(), [](Cluster& cluster) {
    for (uint64_t i = 0; i < 100; ++i)
      ASSERT_OK(write_random(cluster, Range::sized(i * 37 % 100 * 512 * KiB, 60 * KiB)));
    std::vector<uint64_t> offsets;
    cluster.machine(0).disks[0]->faults.set([&](Medium::Access access, Range range) {
      if (access == Medium::Access::write) offsets.push_back(range.begin);
      return Status();
    });
    ASSERT_OK(cluster.engine().admin().drain());
    cluster.machine(0).disks[0]->faults.set({});
    EXPECT_EQ(offsets.size(), 100U);
    EXPECT_TRUE(std::is_sorted(offsets.begin(), offsets.end()));
  });
}

TEST(Engine, OverloadLevelsOffNearTheDisksRateAndThenRecovers) {
  Cluster::Options options = roomy(128 * MiB);
  options.memory_bytes = 4 * MiB;
  with_cluster(options, [](Cluster& cluster) {
    Runtime& runtime = cluster.runtime;
    Engine& engine = cluster.engine();
    const Buffer data = Buffer::zeroed(64 * KiB);
    const Range hot = Range::sized(120 * MiB, kPageBytes);
    const auto write = [&](Range range) {
      const Instant began = runtime.now();
      for (const Range piece : Pieces(range, data.size())) {
        EXPECT_OK(engine.io().execute(IoRequest::write(piece, data.span())));
        const Instant before = runtime.now();
        EXPECT_OK(engine.io().execute(IoRequest::read(hot, data.span(0, kPageBytes))));
        EXPECT_TRUE(piece.begin == 0 || runtime.now() == before) << "a hit had to wait";
      }
      return seconds(runtime.now() - began) * static_cast<double>(data.size()) /
             static_cast<double>(range.size());
    };
    const double unloaded = write({0, 4 * MiB});
    write({4 * MiB, 24 * MiB});
    // A disk write takes 3 ms on average.
    const double overloaded = write({24 * MiB, 80 * MiB});
    EXPECT_NEAR(overloaded, 0.003, 0.0012);

    runtime.sleep(30s);
    EXPECT_EQ(engine.status().dirty_bytes(), 0U);
    EXPECT_LT(write({80 * MiB, 84 * MiB}), std::max(3 * unloaded, overloaded / 3));
    runtime.sleep(1s);
    for (const Range piece : Pieces({90 * MiB, 95 * MiB}, data.size()))
      ASSERT_OK(cluster.read(0, piece));
    const uint64_t misses = engine.status().volumes().find(0)->read_from_disk.total();
    ASSERT_OK(cluster.read(0, {90 * MiB, 95 * MiB}));
    EXPECT_EQ(engine.status().volumes().find(0)->read_from_disk.total(), misses);
  });
}

TEST(Engine, ExtentsCountDirtyDataAndZeroes) {
  with_cluster(roomy(TiB), [](Cluster& cluster) {
    Engine& engine = cluster.engine();
    ASSERT_OK(write_random(cluster, {GiB, GiB + 4 * MiB}));
    ASSERT_OK(engine.io().execute(IoRequest::zero({GiB + MiB, GiB + 2 * MiB}, kMayUnmap)));
    const Ranges expected{{GiB, GiB + MiB}, {GiB + 2 * MiB, GiB + 4 * MiB}};
    EXPECT_EQ(engine.replication().contents.allocated(cluster.volume(0)).within(), expected);
    ASSERT_OK(engine.admin().drain());
    EXPECT_EQ(engine.replication().contents.allocated(cluster.volume(0)).within(), expected);
    ASSERT_OK(engine.io().execute(IoRequest::zero(cluster.volume(0), kMayUnmap)));
    ASSERT_OK(engine.admin().drain());
    EXPECT_TRUE(cluster.machine(0).disks[0]->allocated({0, TiB}).empty());
  });
}

TEST(Binding, RefusesAnotherDiskAndWritesNothing) {
  with_cluster({.volume_bytes = {MiB, MiB}}, [](Cluster& cluster) {
    ASSERT_OK(write_random(cluster, {0, 100}));
    ASSERT_OK(cluster.stop(0));
    Cluster::Machine& machine = cluster.machine(0);
    int changes = 0;
    cluster.on_device_change = [&](size_t) { ++changes; };

    std::swap(machine.disks[0], machine.disks[1]);
    EXPECT_FAILS(cluster.start(0), "is not the disk this cache belongs to");
    std::swap(machine.disks[0], machine.disks[1]);
    machine.disks[0]->info.size_bytes -= 512;
    EXPECT_FAILS(cluster.start(0), "belongs to a disk of 1048576");
    machine.disks[0]->info.size_bytes += 512;
    const auto disks = std::exchange(machine.disks, {});
    EXPECT_FAILS(cluster.start(0), "dirty data for volume \"v0\"");
    EXPECT_EQ(changes, 0);

    cluster.on_device_change = {};
    machine.disks = disks;
    machine.disks[0]->info.name = "renamed";
    ASSERT_OK(cluster.start(0));
    EXPECT_OK(cluster.check_everything());
  });
}

TEST(Binding, ADiskChangedBehindTheCacheDropsCleanDataAndRefusesDirty) {
  with_cluster({}, [](Cluster& cluster) {
    const std::string foreign(512, 'x');
    const auto change_behind = [&](Range range) {
      cluster.machine(0).disks[0]->poke(range.begin, text_bytes(foreign));
      cluster.oracle.acknowledge_write(
          range, cluster.oracle.begin_write(range, text_bytes(foreign)), true);
    };
    ASSERT_OK(cluster.read(0, {0, 32 * KiB}));
    ASSERT_OK(cluster.stop(0));
    change_behind({0, 512});
    ASSERT_OK(cluster.start(0));
    ASSERT_OK(cluster.read(0, {0, 32 * KiB}));

    ASSERT_OK(write_random(cluster, {20 * KiB, 21 * KiB}));
    ASSERT_OK(cluster.stop(0));
    change_behind({1024, 1536});
    EXPECT_FAILS(cluster.start(0), "changed behind the cache, which holds 1 KiB of dirty data");
  });
}

TEST(Binding, AnOldCloneOfTheCacheIsRefused) {
  with_cluster({}, [](Cluster& cluster) {
    ASSERT_OK(write_random(cluster, {20 * KiB, 21 * KiB}));
    ASSERT_OK(cluster.stop(0));
    std::unique_ptr<Medium> clone = cluster.machine(0).ssd->clone();
    ASSERT_OK(cluster.start(0));
    ASSERT_OK(write_random(cluster, {0, 64 * KiB}));
    ASSERT_OK(cluster.check_everything());
    ASSERT_OK(cluster.stop(0));
    cluster.runtime.sleep(1s);
    cluster.machine(0).ssd.swap(clone);
    EXPECT_FAILS(cluster.start(0), "changed behind the cache");
  });
}

TEST(Format, RefusesDirtyOrForeignDataUnlessTheLossIsNamed) {
  with_cluster({}, [](Cluster& cluster) {
    FormatOptions options = cluster.options.format;
    ASSERT_OK(write_random(cluster, {0, 8 * KiB}));
    cluster.kill(0);  // the data is in the ring only
    EXPECT_FAILS(cluster.format(0, options),
                 "holds 8 KiB of dirty data that is on no disk yet; run `dormouse drain`");
    cluster.machine(0).ssd->poke(0, text_bytes(std::string(2 * MiB, 'x')));
    options.discard_dirty_data = true;
    EXPECT_FAILS(cluster.format(0, options), "--overwrite-foreign-data");
    options.overwrite_foreign_data = true;
    EXPECT_OK(cluster.format(0, options));
    EXPECT_EQ(cluster.machine(0).disks[0]->bytes_written, 0U);
  });
}

}  // namespace
}  // namespace dormouse::testing
