// Comparing the nodes, and repairing what differs.
#include "tests/unit/harness.h"

namespace dormouse::testing {
namespace {

Result<VerifyFindings> verify(Cluster& cluster, const VerifyOptions& options = {}) {
  return cluster.machine(0).life->pair->verify(options, [](uint64_t) { return true; });
}

uint64_t last_sequence(Cluster& cluster) {
  return cluster.engine().components().store->ring.last_sequence();
}

// Writes straight to the disks, so that none of the data is cached.
std::string write_to_disks(Cluster& cluster, Range range) {
  std::string data = random_bytes(cluster.random(), range.size());
  cluster.oracle.acknowledge_write(range, cluster.oracle.begin_write(range, text_bytes(data)),
                                   true);
  for (const size_t node : {0U, 1U})
    cluster.machine(node).disks[0]->poke(range.begin, text_bytes(data));
  return data;
}

TEST(Verify, UnderLoadFindsOnePlantedErrorAndNothingElse) {
  with_cluster({.paired = true, .volume_bytes = {512 * KiB, 96 * KiB}}, [](Cluster& cluster) {
    const Range planted = Range::sized(cluster.volume(1).begin + 20 * KiB, 512);
    ASSERT_OK(write_random(cluster, cluster.volume(1)));
    ASSERT_OK(cluster.check_everything());
    cluster.machine(1).disks[1]->flip_bit(offset_of(planted.begin) + 7);

    cluster.options.volume_bytes.pop_back();  // the load stays off the planted error
    Workload workload(cluster, 3, 200us);
    for (int round = 0; round < 20; ++round) ASSERT_EQ(verify(cluster)->remaining, Ranges{planted});
    EXPECT_EQ(verify(cluster, {.repair = true})->repaired, Ranges{planted});
    EXPECT_TRUE(verify(cluster)->remaining.empty());
    workload.stop();
    EXPECT_GT(workload.acknowledged_writes(), 50U);
    cluster.options.volume_bytes.push_back(96 * KiB);
    EXPECT_OK(cluster.check_everything());
  });
}

TEST(Verify, ARepairThatLosesItsLinkNeverSpreadsTheBadCopy) {
  constexpr Range kRange{0, 256 * KiB};
  for (int cut = 0; cut < 400 && !HasFailure(); cut += 20) {
    with_cluster({.paired = true, .volume_bytes = {kRange.size()}}, [&](Cluster& cluster) {
      const std::string good = write_to_disks(cluster, kRange);
      cluster.machine(0).disks[0]->poke(0, text_bytes(std::string(kRange.size(), 'x')));
      const auto breaker = cluster.runtime.spawn("breaker", [&, before = last_sequence(cluster)] {
        while (last_sequence(cluster) == before) cluster.runtime.sleep(10us);
        cluster.runtime.sleep(cut * 10us);
        cluster.network.reset_connections();
      });
      std::ignore = verify(cluster, {.repair = true, .prefer_peer = true});
      cluster.runtime.sleep(5s);
      ASSERT_OK(cluster.await_active(true));
      ASSERT_OK(verify(cluster, {.repair = true, .prefer_peer = true}));
      ASSERT_OK(cluster.call(0, [](Cluster::Life& life) { return life.pair->drain(); }));
      for (const size_t node : {0U, 1U})
        EXPECT_TRUE(cluster.machine(node).disks[0]->peek(kRange) == good) << "cut " << cut;
    });
  }
}

TEST(Verify, OneBadSectorDoesNotDecideWhoseCopyOfItsNeighboursWins) {
  constexpr Range kRange{0, 256 * KiB};
  constexpr Range kBad{68 * KiB, 72 * KiB};
  with_cluster({.paired = true, .volume_bytes = {kRange.size()}}, [&](Cluster& cluster) {
    const std::string good = write_to_disks(cluster, kRange);
    cluster.machine(0).disks[0]->poke(64 * KiB, text_bytes(std::string(64 * KiB, 'x')));
    cluster.machine(0).disks[0]->poke(kBad.begin, kRange.slice(text_bytes(good), kBad));
    cluster.machine(1).disks[0]->faults.set(failing(Medium::Access::read, kBad));
    EXPECT_OK(verify(cluster, {.repair = true, .prefer_peer = true}));
    cluster.machine(1).disks[0]->faults.set({});
    EXPECT_OK(cluster.check_everything());
  });
}

TEST(Verify, SharedDisksRaiseNoFalseAlarmButADifferenceIsFound) {
  with_cluster({.paired = true, .shared_disks = true}, [](Cluster& cluster) {
    Workload workload(cluster, 3, 200us);
    for (int round = 0; round < 40; ++round) {
      cluster.runtime.sleep(50ms);
      ASSERT_EQ(verify(cluster)->remaining, Ranges());
    }
    workload.stop();
    constexpr Range kPlanted{1024, 1536};
    ASSERT_OK(write_random(cluster, kPlanted));
    ASSERT_OK(cluster.engine(1).io().execute(
        IoRequest::write(kPlanted, Buffer::zeroed(kPlanted.size()).span())));
    EXPECT_EQ(verify(cluster)->remaining, Ranges{kPlanted});
  });
}

}  // namespace
}  // namespace dormouse::testing
