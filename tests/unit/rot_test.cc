// Bytes that change on the SSD.
#include "tests/unit/harness.h"

namespace dormouse::testing {
namespace {

constexpr Range kVictim{MiB + 64 * KiB, MiB + 68 * KiB};

enum class Tier { log, set };

// Leaves kVictim dirty in one tier on each SSD and in no node's DRAM, then corrupts it on `nodes`.
void corrupt_dirty_block(Cluster& cluster, Tier tier, const std::vector<size_t>& nodes) {
  const std::string data = random_bytes(cluster.random(), kVictim.size());
  // Less than a whole set, which would skip the log.
  ASSERT_OK(write_random(cluster, Range::sized(kVictim.end, 56 * KiB)));
  ASSERT_OK(cluster.write(0, kVictim, text_bytes(data)));
  for (const Range set :
       Pieces(Range::sized(8 * MiB, tier == Tier::log ? 512 * KiB : 4 * MiB), 64 * KiB))
    ASSERT_OK(write_random(cluster, Range::sized(set.begin, 60 * KiB)));
  ASSERT_OK(cluster.flush(0));
  cluster.runtime.sleep(1s);
  for (const size_t node : nodes) {
    const std::vector<uint64_t> copies = find_on(*cluster.machine(node).ssd, data);
    ASSERT_EQ(copies.size(), 1U);
    ASSERT_EQ(copies[0] >= cluster.engine(node).status().geometry().set_offset(0),
              tier == Tier::set);
    cluster.machine(node).ssd->flip_bit(copies[0] + 100);
  }
}

Cluster::Options roomy_pair() {
  Cluster::Options options = roomy(16 * MiB);
  options.paired = true;
  return options;
}

class Corruption : public ::testing::TestWithParam<Tier> {};

TEST_P(Corruption, WithNoGoodCopyReadsFailAndTheRangeIsListed) {
  with_cluster(roomy(16 * MiB), [](Cluster& cluster) {
    corrupt_dirty_block(cluster, GetParam(), {0});
    for (int restart = 0; restart < 2; ++restart) {
      EXPECT_TRUE(cluster.read(0, kVictim).is(Fault::corrupt));
      EXPECT_OK(cluster.read(0, {kVictim.end, kVictim.end + 8 * KiB}));
      EXPECT_FAILS(cluster.engine().admin().drain(), "\"v0\" at 1114112+4096");
      EXPECT_EQ(cluster.engine().admin().lost_ranges(), Ranges{kVictim});
      cluster.cut_power(0);
      ASSERT_OK(cluster.start(0));
    }
    // Writing half of it again repairs that half only.
    ASSERT_OK(write_random(cluster, {kVictim.begin, kVictim.begin + 2 * KiB}));
    EXPECT_FAILS(cluster.engine().admin().drain(), "\"v0\" at 1116160+2048");
    EXPECT_OK(cluster.read(0, {kVictim.begin, kVictim.begin + 2 * KiB}));
    ASSERT_OK(write_random(cluster, {kVictim.begin + 2 * KiB, kVictim.end}));
    EXPECT_OK(cluster.check_everything());
  });
}

TEST_P(Corruption, ADirtyBlockIsRepairedFromThePeerWhenItIsRead) {
  with_cluster(roomy_pair(), [](Cluster& cluster) {
    corrupt_dirty_block(cluster, GetParam(), {0});
    EXPECT_OK(cluster.read(0, kVictim));
    EXPECT_EQ(cluster.machine(0).life->pair->counters().repaired_bytes, kVictim.size());
    EXPECT_OK(cluster.check_everything());
  });
}

TEST_P(Corruption, WhatWriteBackFindsIsRepairedOnEitherNode) {
  for (const size_t node : {0U, 1U}) {
    with_cluster(roomy_pair(), [&](Cluster& cluster) {
      corrupt_dirty_block(cluster, GetParam(), {node});
      cluster.runtime.sleep(60s);
      EXPECT_EQ(cluster.engine(node).status().dirty_bytes(), 0U);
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

INSTANTIATE_TEST_SUITE_P(Tiers, Corruption, ::testing::Values(Tier::log, Tier::set));

TEST(Rot, CleanDataComesFromTheDiskEvenIfTheSsdIsGone) {
  with_cluster(roomy(16 * MiB), [](Cluster& cluster) {
    corrupt_dirty_block(cluster, Tier::set, {});
    ASSERT_OK(cluster.engine().admin().drain());
    Medium& ssd = *cluster.machine(0).ssd;
    ssd.flip_bit(find_on(ssd, cluster.machine(0).disks[0]->peek(kVictim)).at(0));
    EXPECT_OK(cluster.read(0, kVictim));
    EXPECT_EQ(cluster.engine().components().store->sets.usage().corrupt_clean_blocks, 1U);
    ssd.faults.set([](Medium::Access, Range) { return fail(Fault::io, "gone"); });
    EXPECT_OK(cluster.read(0, cluster.volume(0)));
  });
}

TEST(Rot, AHeldWriteThatRotsIsNotAnsweredOnceThePeersOlderCopyHasReplacedIt) {
  Cluster::Options options = roomy_pair();
  options.etcd = false;
  with_cluster(options, [](Cluster& cluster) {
    constexpr Range kHeld{MiB, MiB + 512};
    const std::string data = random_bytes(cluster.random(), kHeld.size());
    for (const size_t node : {0U, 1U}) cluster.network.bar_dialing(node, true);
    cluster.network.reset_connections();
    const auto writer = cluster.runtime.spawn("writer", [&] {
      EXPECT_TRUE(cluster.write(0, kHeld, text_bytes(data)).is(Fault::not_serving));
    });
    cluster.runtime.sleep(3s);
    Medium& ssd = *cluster.machine(0).ssd;
    ssd.flip_bit(find_on(ssd, data).at(0));
    for (const size_t node : {0U, 1U}) cluster.network.bar_dialing(node, false);
    cluster.runtime.sleep(20s);
    EXPECT_OK(cluster.check_everything());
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

TEST(Rot, AReadThatCompactionOvertakesStillLearnsOfTheLoss) {
  with_cluster(roomy(16 * MiB), [](Cluster& cluster) {
    constexpr Range kSetBefore{MiB, kVictim.begin};
    ASSERT_OK(write_random(cluster, kSetBefore));
    corrupt_dirty_block(cluster, Tier::set, {0});
    ASSERT_OK(write_random(cluster, Range::sized(kVictim.begin, 512)));
    const Range sets{cluster.engine().status().geometry().set_offset(0), UINT64_MAX};
    bool delayed = false;
    cluster.machine(0).ssd->faults.set([&](Medium::Access access, Range range) {
      if (access == Medium::Access::read && range.overlaps(sets) && !std::exchange(delayed, true))
        cluster.runtime.sleep(20s);
      return Status();
    });
    auto reader = cluster.runtime.spawn("reader", [&] {
      EXPECT_TRUE(cluster.read(0, {kSetBefore.begin, kVictim.end}).is(Fault::corrupt));
    });
    cluster.runtime.sleep(10ms);
    EXPECT_TRUE(delayed);
    EXPECT_FAILS(cluster.engine().admin().drain(), "is corrupt");
    reader.reset();
    cluster.machine(0).ssd->faults.set({});
  });
}

TEST(Rot, NoSuperblockIsWrittenBeforeBothMapsAreDurable) {
  with_cluster(roomy(16 * MiB), [](Cluster& cluster) {
    const Geometry geometry = cluster.engine().status().geometry();
    const Range maps{geometry.map_offset(0), geometry.log_offset()};
    Medium& ssd = *cluster.machine(0).ssd;
    const std::string first = ssd.peek(maps);
    ssd.faults.set([&](Medium::Access access, Range range) {
      if (access == Medium::Access::write && range.begin < maps.begin) {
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
    const uint64_t log = cluster.engine().status().geometry().log_offset();
    cluster.cut_power(0);
    cluster.machine(0).ssd->poke(log + 2 * kPageBytes,
                                 text_bytes(std::string(2 * kPageBytes, '\0')));
    EXPECT_FAILS(cluster.start(0), "log is destroyed");
  });
}

}  // namespace
}  // namespace dormouse::testing
