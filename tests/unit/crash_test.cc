// Power cuts and kills at every device write and flush.
#include "tests/unit/harness.h"

namespace dormouse::testing {
namespace {

// Calls `strike` just before the count-th device write or flush from now.
class Tripwire {
 public:
  Tripwire(Cluster& cluster, uint64_t count, std::function<void()> strike)
      : cluster_(cluster), left_(count) {
    cluster.on_device_change = [this, strike = std::move(strike)](size_t) {
      if (left_ > 0 && --left_ == 0) strike();
    };
  }
  ~Tripwire() { cluster_.on_device_change = {}; }
  bool tripped() const { return left_ == 0; }

 private:
  Cluster& cluster_;
  uint64_t left_;
};

using Strike = std::function<void(Cluster&)>;
const Strike kCutPower = [](Cluster& cluster) { cluster.cut_power(0); };

// Strikes at each point of a workload, a drain and a stop, and again during the recovery.
void sweep(const Cluster::Options& options, const Strike& strike, uint64_t requests,
           const Strike& midway = {}) {
  uint64_t point = 0;
  for (bool tripped = true; tripped && !::testing::Test::HasFailure();) {
    SCOPED_TRACE(fmt::format("crash point {}", ++point));
    with_cluster(options, [&](Cluster& cluster) {
      {
        std::optional<Workload> workload;
        const Tripwire wire(cluster, point, [&] {
          // The run is the same up to here each time, and writes tear differently from here on.
          cluster.random().discard(point);
          strike(cluster);
        });
        for (int half = 0; half < 2 && !wire.tripped(); ++half) {
          workload.emplace(cluster, 3, 1ms, requests / 2).finish();
          ASSERT_OK(workload->verdict());
          if (midway && half == 0) midway(cluster);
        }
        std::ignore = cluster.call(0, [](Cluster::Life& life) { return life.pair->drain(); });
        if (!wire.tripped()) std::ignore = cluster.stop(0);
        tripped = wire.tripped();
      }
      if (!options.paired) {
        const Tripwire wire(cluster, 1 + point % 9, [&] { strike(cluster); });
        std::ignore = cluster.start(0);
      }
      for (size_t node = 0; node < cluster.size(); ++node) ASSERT_OK(cluster.start(node));
      ASSERT_OK(cluster.check_everything());
    });
  }
  EXPECT_GT(point, 100U);
  fmt::print("{} crash points\n", point - 1);
}

TEST(Crash, APowerCutKeepsEveryFlushedWrite) { sweep({}, kCutPower, 150); }

TEST(Crash, AKillKeepsEveryAcknowledgedWrite) {
  sweep(
      {}, [](Cluster& cluster) { cluster.kill(0); }, 100);
}

TEST(Crash, APowerCutWithLargeBlocksAndSectors) {
  Cluster::Options options{
      .volume_bytes = {512 * KiB, 100 * KiB}, .ssd_sector_bytes = 4096, .hdd_sector_bytes = 4096};
  options.format.block_bytes = 16 * KiB;
  sweep(options, kCutPower, 80);
}

TEST(Crash, APowerCutOnBothNodes) {
  sweep(
      {.paired = true},
      [](Cluster& cluster) {
        cluster.cut_power(0);
        cluster.cut_power(1);
      },
      50);
}

TEST(Crash, APowerCutOnTheActiveKeepsEveryAcknowledgedWrite) {
  sweep({.paired = true}, kCutPower, 40);
}

// Each pass goes straight into sets, over what the log, the sets and the pass before have left.
TEST(Crash, APowerCutDuringBulkWrites) {
  const Strike overwrite = [](Cluster& cluster) {
    for (uint64_t pass = 0; pass < 4; ++pass) {
      std::ignore = write_random(cluster, Range::sized(pass * 20 * KiB + 512, 100 * KiB));
      std::ignore = cluster.flush(0);
    }
  };
  sweep({}, kCutPower, 24, overwrite);
  sweep(
      {}, [](Cluster& cluster) { cluster.kill(0); }, 24, overwrite);
  sweep(
      {.paired = true},
      [](Cluster& cluster) {
        cluster.cut_power(0);
        cluster.cut_power(1);
      },
      12, overwrite);
}

class CrashInMode : public ::testing::TestWithParam<WriteMode> {};

TEST_P(CrashInMode, APowerCutKeepsEveryFlushedWrite) { sweep({.mode = GetParam()}, kCutPower, 24); }

TEST_P(CrashInMode, APowerCutAcrossAChangeOfMode) {
  const auto change_to = [](WriteMode mode) {
    return [mode](Cluster& cluster) {
      if (cluster.machine(0).life)
        cluster.engine().components().store->volumes.find(0)->mode = mode;
    };
  };
  sweep({}, kCutPower, 24, change_to(GetParam()));
  sweep({.mode = GetParam()}, kCutPower, 24, change_to(WriteMode::write_back));
}

INSTANTIATE_TEST_SUITE_P(Modes, CrashInMode,
                         ::testing::Values(WriteMode::write_through_async, WriteMode::write_through,
                                           WriteMode::write_around));

TEST(Crash, AFormatLeavesTheOldCacheOrTheNew) {
  std::set<bool> outcomes;
  for (uint64_t run = 0; run < 120; ++run) {
    with_cluster(
        {},
        [&](Cluster& cluster) {
          // The data has gaps, so that it stays in the log.
          for (const Range set : Pieces({0, 256 * KiB}, 16 * KiB))
            ASSERT_OK(write_random(cluster, Range::sized(set.begin, 12 * KiB)));
          ASSERT_OK(cluster.stop(0));
          FormatOptions other = cluster.options.format;
          other.set_bytes = 8 * KiB;
          other.discard_dirty_data = true;
          {
            const Tripwire wire(cluster, 1 + run % 6, [&] { cluster.cut_power(0); });
            std::ignore = cluster.format(0, other);
          }
          ASSERT_OK(cluster.start(0));
          const bool is_new = cluster.engine().status().geometry().set_bytes == other.set_bytes;
          outcomes.insert(is_new);
          // No record of the earlier format may show through the new one.
          if (is_new) cluster.oracle = {};
          ASSERT_OK(cluster.check_everything());
        },
        run);
  }
  EXPECT_EQ(outcomes.size(), 2U);
}

TEST(Crash, ATinyLogWrapsWithARestartEachTimeAtFarOffsets) {
  with_cluster({.volume_bytes = {kMaxVolumeBytes}}, [](Cluster& cluster) {
    const std::array bases{uint64_t{0}, 4 * GiB - 64 * KiB, 2 * TiB - 64 * KiB,
                           kMaxVolumeBytes - 256 * KiB};
    for (uint64_t lap = 1; lap <= 30; ++lap) {
      while (cluster.engine().components().store->log.position().head < lap * MiB) {
        const uint64_t begin =
            bases.at(cluster.random()() % 4) + pick(cluster.random(), 0, 128 * KiB);
        ASSERT_OK(write_random(
            cluster, Range::sized(begin, pick(cluster.random(), 1,
                                              chance(cluster.random(), 80) ? 5000 : 128 * KiB))));
        if (chance(cluster.random(), 30)) ASSERT_OK(cluster.flush(0));
      }
      if (lap % 3 == 0) ASSERT_OK(cluster.stop(0));
      lap % 3 == 1 ? cluster.cut_power(0) : cluster.kill(0);
      ASSERT_OK(cluster.start(0));
      for (const uint64_t base : bases) ASSERT_OK(cluster.read(0, Range::sized(base, 256 * KiB)));
    }
    ASSERT_OK(cluster.engine().admin().drain());
    EXPECT_EQ(cluster.engine().components().store->log.fullness(), 0);
    EXPECT_EQ(cluster.engine().status().dirty_bytes(), 0U);
    EXPECT_EQ(cluster.engine().components().store->sets.usage().dirty_sets, 0U);
  });
}

TEST(Crash, OnlyWhatWasDirtyIsWrittenBackAfterwards) {
  with_cluster(roomy(), [](Cluster& cluster) {
    ASSERT_OK(write_random(cluster, {0, 10 * MiB}));
    ASSERT_OK(cluster.engine().admin().drain());
    ASSERT_OK(write_random(cluster, {MiB, MiB + 100 * KiB}));
    ASSERT_OK(cluster.flush(0));
    cluster.cut_power(0);
    const Medium& disk = *cluster.machine(0).disks[0];
    const uint64_t before = disk.bytes_written;
    ASSERT_OK(cluster.start(0));
    ASSERT_OK(cluster.engine().admin().drain());
    EXPECT_EQ(disk.bytes_written - before, 100 * KiB);
  });
}

}  // namespace
}  // namespace dormouse::testing
