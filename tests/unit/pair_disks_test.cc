// A pair in which a disk is absent, hangs, or has another size.
#include "tests/unit/pair_harness.h"

namespace dormouse::testing {
namespace {

using DiskFault = Cluster::DiskFault;

Cluster::Options two_large_volumes(bool etcd = true) {
  Cluster::Options options = roomy();
  options.volume_bytes = {32 * MiB, 32 * MiB};
  options.paired = true;
  options.etcd = etcd;
  return options;
}

Range part_of(VolumeId volume, Range offsets) {
  return Range::sized(address_of(volume, offsets.begin), offsets.size());
}

// Sends the request as a gateway would, to whichever node takes it, and again if it is dropped.
Status through_failovers(Cluster& cluster, const std::function<Status(size_t node)>& request) {
  const Instant deadline = cluster.runtime.now() + 2min;
  for (size_t node = 0; cluster.runtime.now() < deadline; node = 1 - node) {
    if (const Status outcome = request(node); !outcome.is(Fault::not_serving)) return outcome;
    cluster.runtime.sleep(10ms);
  }
  return fail(Fault::timeout, "no node takes it");
}

TEST(PairDisks, AReadThatTheActivesDiskCannotServeIsAnsweredAndThePairHandsOver) {
  for (const DiskFault fault : {DiskFault::absent, DiskFault::hung}) {
    for (const bool etcd : {false, true}) {
      with_cluster(two_large_volumes(etcd), [&](Cluster& cluster) {
        cluster.fail_disk(0, 1, fault);
        const Instant began = cluster.runtime.now();
        EXPECT_OK(through_failovers(cluster, [&](size_t node) {
          return cluster.read(node, part_of(1, {MiB, 2 * MiB}));
        }));
        EXPECT_LT(cluster.runtime.now() - began, 40s);
        cluster.runtime.sleep(10s);
        EXPECT_EQ(cluster.status(1)->role, Role::active);
        EXPECT_EQ(problem_kinds(cluster, 1),
                  fault == DiskFault::hung ? "peer-disk-hung" : "peer-disk-absent");

        cluster.machine(0).disk_faults.clear();
        cluster.runtime.sleep(1min);
        EXPECT_EQ(problem_kinds(cluster, 1), "");
        EXPECT_OK(cluster.check_everything());
      });
    }
  }
}

TEST(PairDisks, WithADiskDownOnEachNodeBothVolumesAreStillRead) {
  with_cluster(two_large_volumes(), [](Cluster& cluster) {
    for (const VolumeId volume : {0U, 1U}) ASSERT_OK(write_random(cluster, cluster.volume(volume)));
    ASSERT_OK(cluster.check_everything());
    for (const size_t node : {1U, 0U}) ASSERT_OK(cluster.stop(node));
    for (const size_t node : {0U, 1U}) {
      cluster.fail_disk(node, node, DiskFault::absent);
      ASSERT_OK(cluster.start(node));
    }
    ASSERT_OK(cluster.await_active(true));
    for (const VolumeId volume : {0U, 1U}) EXPECT_OK(cluster.read(0, cluster.volume(volume)));
    EXPECT_EQ(cluster.engine(0).status().dirty_bytes(), 0U);
    const PairStatus status = *cluster.status(0);
    EXPECT_EQ(problem_kinds(cluster, 0), "disk-absent peer-disk-absent");
    EXPECT_EQ(status.problems.at(0).impact, Problem::Impact::risk);
  });
}

TEST(PairDisks, WritesGoOnWithoutAnErrorWhenEitherNodesDiskHangsForGood) {
  for (int bits = 0; bits < 8; ++bits) {
    SCOPED_TRACE(bits);
    Cluster::Options options = two_large_volumes((bits & 1) != 0);
    if ((bits & 2) != 0) options.mode = WriteMode::write_through;
    const size_t impaired = (bits & 4) != 0 ? 1 : 0;
    with_cluster(options, [&](Cluster& cluster) {
      cluster.fail_disk(impaired, 1, DiskFault::hung);
      for (const Range piece : Pieces(cluster.volume(1), MiB)) {
        ASSERT_OK(through_failovers(
            cluster, [&](size_t node) { return write_random(cluster, piece, node); }));
      }
      EXPECT_EQ(cluster.status(1 - impaired)->role, Role::active);
      cluster.machine(impaired).disk_faults.clear();
      cluster.runtime.sleep(2min);
      EXPECT_OK(cluster.check_everything());
    });
  }
}

void replace_standbys_disk(Cluster& cluster, uint64_t size_bytes) {
  ASSERT_OK(cluster.stop(1));
  cluster.runtime.sleep(1s);
  DeviceInfo info = cluster.machine(1).disks[0]->info;
  info.identity = "replacement";
  info.size_bytes = size_bytes;
  cluster.machine(1).disks[0] = std::make_shared<Medium>(info);
  FormatOptions anew = cluster.options.format;
  anew.discard_dirty_data = true;
  ASSERT_OK(cluster.format(1, anew));
  ASSERT_OK(cluster.start(1));
}

TEST(PairDisks, ALargerReplacementIsUsedUpToTheVolumesSizeForGood) {
  with_cluster({.paired = true}, [](Cluster& cluster) {
    ASSERT_OK(write_and_rest(cluster, 0, cluster.volume(0)));
    replace_standbys_disk(cluster, cluster.volume(0).size() + MiB);
    ASSERT_OK(cluster.await_active(true));
    ASSERT_OK(switch_over(cluster, 0));
    ASSERT_OK(cluster.stop(0));
    cluster.cut_power(1);
    ASSERT_OK(cluster.start(1));
    EXPECT_EQ(cluster.engine(1).status().volumes().numbered(0).range(), cluster.volume(0));
    ASSERT_OK(cluster.start(0));
    EXPECT_OK(cluster.check_everything());
  });
}

TEST(PairDisks, ASmallerReplacementIsRefusedAndALargerDiskWithDataKeepsItsSize) {
  with_cluster({.paired = true}, [](Cluster& cluster) {
    replace_standbys_disk(cluster, cluster.volume(0).size() - 4 * KiB);
    cluster.runtime.sleep(10s);
    EXPECT_PRED_FORMAT2(::testing::IsSubstring, "the size of volume",
                        cluster.status(0)->peer_problem);
    EXPECT_EQ(cluster.engine(0).status().volumes().numbered(0).range(), cluster.volume(0));

    replace_standbys_disk(cluster, 2 * MiB);
    cluster.machine(1).disks[0]->poke(200 * KiB, text_bytes("somebody's data"));
    cluster.runtime.sleep(10s);
    EXPECT_PRED_FORMAT2(::testing::IsSubstring, "holds other data",
                        cluster.status(0)->peer_problem);
    EXPECT_EQ(cluster.engine(1).status().volumes().numbered(0).size_bytes(), 2 * MiB);
  });
}

}  // namespace
}  // namespace dormouse::testing
