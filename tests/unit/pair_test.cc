// The pair's behaviour in chosen situations. The simulation covers the random ones.
#include "tests/unit/pair_harness.h"

namespace dormouse::testing {
namespace {

Cluster::Options large_pair(bool etcd = true) {
  Cluster::Options options = roomy(TiB);
  options.paired = true;
  options.etcd = etcd;
  return options;
}

void start_unpaired(Cluster& cluster) {
  for (const size_t node : {0U, 1U}) {
    ASSERT_OK(cluster.format(node, cluster.options.format));
    ASSERT_OK(cluster.start(node));
  }
}

TEST(Initial, CopiesOnlyWhatDiffers) {
  simulate(large_pair(), [](Cluster& cluster) {
    const std::string common = random_bytes(cluster.random(), 3 * MiB);
    const std::string extra = random_bytes(cluster.random(), MiB);
    for (const size_t node : {0U, 1U}) cluster.machine(node).disks[0]->poke(0, text_bytes(common));
    cluster.machine(0).disks[0]->poke(500 * GiB, text_bytes(extra));
    start_unpaired(cluster);
    ASSERT_OK(promote(cluster, 0, {.initial = true}));
    ASSERT_OK(cluster.await_active(true));
    EXPECT_EQ(resync_bytes(cluster, 0), MiB);
    ASSERT_OK(cluster.engine(1).admin().drain());
    EXPECT_EQ(cluster.machine(1).disks[0]->peek(Range::sized(500 * GiB, MiB)), extra);
  });
}

TEST(Initial, RefusesToOverwriteOtherDataUnlessTold) {
  simulate({.paired = true}, [](Cluster& cluster) {
    Medium& precious = *cluster.machine(1).disks[1];
    precious.poke(50000, text_bytes("somebody's data"));
    start_unpaired(cluster);
    EXPECT_FAILS(promote(cluster, 0, {.initial = true}), "holds other data in \"v1\"");
    EXPECT_EQ(cluster.status(0)->role, Role::waiting);

    // The peer's data is also safe if the peer appears only after the promotion.
    ASSERT_OK(cluster.stop(1));
    ASSERT_OK(promote(cluster, 0, {.initial = true}));
    ASSERT_OK(cluster.start(1));
    cluster.runtime.sleep(1min);
    EXPECT_PRED_FORMAT2(::testing::IsSubstring, "--overwrite-peer",
                        cluster.status(0)->peer_problem);
    EXPECT_EQ(precious.bytes_written, 0U);
    EXPECT_EQ(cluster.engine(1).status().dirty_bytes(), 0U);

    ASSERT_OK(promote(cluster, 0, {.overwrite_peer = true}));
    EXPECT_OK(cluster.check_everything());
  });
}

TEST(Resync, SendsWhatWasMissedEvenAfterTheActiveLostPower) {
  with_cluster(large_pair(), [](Cluster& cluster) {
    ASSERT_OK(write_random(cluster, {0, 8 * MiB}));
    cluster.runtime.sleep(1s);
    cluster.kill(1);
    for (uint64_t i = 1; i <= 10; ++i)
      ASSERT_OK(write_random(cluster, Range::sized(i * 99 * GiB + 123, MiB)));
    ASSERT_OK(cluster.flush(0));
    cluster.cut_power(0);
    ASSERT_OK(cluster.start(0));
    ASSERT_OK(cluster.start(1));
    ASSERT_OK(cluster.await_active(true));
    EXPECT_EQ(resync_bytes(cluster, 0), 10 * MiB);
  });
}

TEST(Resync, IsRateLimitedResumableAndNeverPromotesAHalfSyncedNode) {
  Cluster::Options options = large_pair();
  options.resync_bytes_per_second = 10 * MiB;
  with_cluster(options, [](Cluster& cluster) {
    cluster.kill(1);
    const Buffer data(MiB);
    std::fill(data.span().begin(), data.span().end(), std::byte{1});
    for (uint64_t i = 0; i < 80; ++i)
      ASSERT_OK(
          cluster.engine().io().execute(IoRequest::write(Range::sized(i * GiB, MiB), data.span())));
    ASSERT_OK(cluster.start(1));
    cluster.runtime.sleep(7s);
    EXPECT_LE(resync_bytes(cluster, 0), 72 * MiB);
    EXPECT_EQ(cluster.status(1)->peer_state, PeerState::syncing);
    EXPECT_GT(cluster.status(0)->resync_bytes_left, 0U);

    cluster.kill(0);
    EXPECT_FAILS(promote(cluster, 1, {.force = true, .accept_data_loss = true}), "partly synced");
    EXPECT_FAILS(cluster.call(1, [](Cluster::Life& life) { return life.pair->drain(); }),
                 "not in sync");
    ASSERT_OK(cluster.start(0));
    ASSERT_OK(cluster.await_active(true));
    EXPECT_LE(resync_bytes(cluster, 0), 48 * MiB);
  });
}

TEST(Resync, SurvivesABreakAtEveryMessage) {
  uint64_t point = 0;
  for (bool broke = true; broke && !HasFailure();) {
    SCOPED_TRACE(++point);
    with_cluster({.paired = true}, [&](Cluster& cluster) {
      cluster.kill(1);
      Workload(cluster, 2, 1ms, 8).finish();
      uint64_t left = point;
      cluster.network.on_send = [&] {
        if (left == 0 || --left > 0) return;
        point % 2 == 0 ? cluster.network.reset_connections() : cluster.kill(point / 2 % 2);
      };
      cluster.boot(1);
      while (left > 0 && !cluster.await_active(true, 10ms).ok()) {
      }
      broke = left == 0;
      cluster.network.on_send = {};
      for (const size_t node : {0U, 1U}) ASSERT_OK(cluster.start(node));
      cluster.runtime.sleep(2s);
      ASSERT_OK(cluster.check_everything());
    });
  }
  EXPECT_GT(point, 30U);
}

TEST(Resync, ABlankReplacementJoinsAndASingleNodeBecomesAPairAndBack) {
  simulate({.paired = true}, [](Cluster& cluster) {
    const auto restart_first = [&](bool paired) {
      std::ignore = cluster.stop(0);
      cluster.options.paired = paired;
      ASSERT_OK(cluster.start(0));
    };
    const auto work = [&] { Workload(cluster, 2, 1ms, 30).finish(); };
    ASSERT_OK(cluster.format(0, cluster.options.format));
    restart_first(false);
    work();
    restart_first(true);
    ASSERT_OK(promote(cluster, 0, {.initial = true}));
    ASSERT_OK(cluster.format(1, cluster.options.format));
    ASSERT_OK(cluster.start(1));
    ASSERT_OK(cluster.check_everything());

    // A new cache over the old disk needs no flag.
    ASSERT_OK(cluster.stop(1));
    work();
    ASSERT_OK(cluster.format(1, cluster.options.format));
    ASSERT_OK(cluster.start(1));
    ASSERT_OK(cluster.check_everything());

    ASSERT_OK(cluster.stop(1));
    restart_first(false);
    EXPECT_EQ(cluster.status(0)->role, Role::single);
    work();
    restart_first(true);
    ASSERT_OK(cluster.start(1));
    EXPECT_OK(cluster.check_everything());
  });
}

TEST(Manual, WritesWaitForTheOperatorAndAStaleNodeNeedsTheLossNamed) {
  with_cluster({.paired = true, .etcd = false}, [](Cluster& cluster) {
    cluster.kill(1);
    std::optional<Status> written;
    const auto writer = cluster.runtime.spawn("writer", [&] {
      written = write_random(cluster, {0, 4096});
    });
    cluster.runtime.sleep(1min);
    EXPECT_FALSE(written.has_value());
    EXPECT_FAILS(promote(cluster, 0, {}), "--force");
    ASSERT_OK(promote(cluster, 0, {.force = true}));
    cluster.runtime.sleep(1s);
    EXPECT_OK(written.value_or(fail(Fault::timeout, "still waiting")));

    ASSERT_OK(cluster.start(1));
    ASSERT_OK(cluster.await_active(true));
    EXPECT_FAILS(promote(cluster, 1, {.force = true}), "alive and active");
    ASSERT_OK(cluster.stop(1));
    ASSERT_OK(cluster.stop(0));
    ASSERT_OK(cluster.start(1));
    EXPECT_FAILS(promote(cluster, 1, {.force = true}), "--accept-data-loss");
    ASSERT_OK(promote(cluster, 1, {.force = true, .accept_data_loss = true}));
    ASSERT_OK(cluster.start(0));
    EXPECT_OK(cluster.check_everything());
  });
}

TEST(Manual, NodesThatBothServedAloneOverwriteNothingUntilTold) {
  with_cluster({.paired = true, .etcd = false}, [](Cluster& cluster) {
    cluster.kill(1);
    cluster.runtime.sleep(1s);
    ASSERT_OK(promote(cluster, 0, {.force = true}));
    ASSERT_OK(write_random(cluster, {0, 4096}));
    cluster.kill(0);
    ASSERT_OK(cluster.start(1));
    ASSERT_OK(promote(cluster, 1, {.force = true}));
    ASSERT_OK(cluster.start(0));
    cluster.runtime.sleep(1min);
    EXPECT_EQ(cluster.status(0)->role, Role::waiting);
    EXPECT_PRED_FORMAT2(::testing::IsSubstring, "each served alone", cluster.status(0)->reason);

    ASSERT_OK(promote(cluster, 0, {.force = true, .overwrite_peer = true}));
    EXPECT_OK(cluster.check_everything());
  });
}

TEST(Manual, APeerThatHasSeenAForcedEpochNeverClaimsFromAnEtcdThatHasNot) {
  with_cluster({.paired = true}, [](Cluster& cluster) {
    cluster.etcd.reachable[0] = false;
    cluster.kill(1);
    cluster.runtime.sleep(2s);
    ASSERT_OK(promote(cluster, 0, {.force = true}));
    ASSERT_OK(write_random(cluster, {0, 4096}));
    cluster.network.bar_dialing(0, true);
    ASSERT_OK(cluster.start(1));
    cluster.runtime.sleep(1min);
    EXPECT_EQ(cluster.status(1)->role, Role::waiting);
    cluster.kill(0);
    cluster.runtime.sleep(1min);
    EXPECT_EQ(cluster.status(1)->role, Role::waiting);
    cluster.network.bar_dialing(0, false);
    ASSERT_OK(cluster.start(0));
    EXPECT_OK(cluster.check_everything());
  });
}

TEST(Resync, AStandbyThatJoinedBehindEtcdsBackTakesOver) {
  with_cluster({.paired = true}, [](Cluster& cluster) {
    cluster.kill(1);
    ASSERT_OK(write_random(cluster, {0, 4096}));
    cluster.etcd.reachable[0] = false;
    ASSERT_OK(cluster.start(1));
    ASSERT_OK(cluster.await_active(true));
    ASSERT_OK(write_random(cluster, {4096, 8192}));
    cluster.cut_power(0);
    ASSERT_OK(cluster.await_active(false, 5s));
    EXPECT_OK(cluster.read(1, cluster.volume(0)));
  });
}

TEST(Slow, ALivePeerThatTakesNoWritesIsGivenUpOn) {
  with_cluster({.paired = true}, [](Cluster& cluster) {
    bool stuck = true;
    cluster.machine(1).ssd->faults.set([&](Medium::Access, Range) {
      while (stuck) cluster.runtime.sleep(100ms);
      return Status();
    });
    const Instant began = cluster.runtime.now();
    ASSERT_OK(write_random(cluster, {0, 4096}));
    ASSERT_OK(cluster.flush(0));
    EXPECT_NEAR(seconds(cluster.runtime.now() - began), 10, 1);
    stuck = false;
    EXPECT_OK(cluster.check_everything());
    cluster.machine(1).ssd->faults.set({});
  });
}

TEST(FlushMirror, SkipsTheSsdOnlyWhileThePeerIsInSync) {
  with_cluster({.paired = true, .flush_to_media = false}, [](Cluster& cluster) {
    cluster.runtime.sleep(1s);
    ASSERT_OK(write_random(cluster, {0, 4096}));
    ASSERT_OK(cluster.flush(0));
    EXPECT_FALSE(cluster.engine().replication().records.all_durable());
    cluster.kill(1);
    ASSERT_OK(write_random(cluster, {0, 4096}));
    ASSERT_OK(cluster.flush(0));
    EXPECT_TRUE(cluster.engine().replication().records.all_durable());
  });
}

TEST(SharedDisk, TheStandbyLeavesItAloneAndLetsGoOfWhatIsWrittenBack) {
  Cluster::Options options = roomy(48 * MiB);
  options.paired = options.shared_disks = true;
  with_cluster(options, [](Cluster& cluster) {
    ASSERT_OK(write_random(cluster, {0, 40 * MiB + 100}));
    EXPECT_EQ(cluster.status(0)->epoch, 1U) << "the standby choked";
    ASSERT_OK(cluster.engine().admin().drain());
    cluster.runtime.sleep(2s);
    EXPECT_EQ(cluster.engine(1).status().dirty_bytes(), 0U);
    EXPECT_EQ(cluster.engine(1).status().volumes().find(0)->disk.traffic().requests, 0U);

    ASSERT_OK(write_random(cluster, {MiB, 3 * MiB}));
    cluster.fence_works = false;
    cluster.set_paused(0, true);
    cluster.runtime.sleep(1min);
    EXPECT_PRED_FORMAT2(::testing::IsSubstring, "fence_command", cluster.status(1)->reason);
    EXPECT_EQ(cluster.engine(1).status().volumes().find(0)->disk.traffic().requests, 0U);
    cluster.fence_works = true;
    cluster.runtime.sleep(5s);
    EXPECT_EQ(cluster.status(1)->role, Role::active);
    ASSERT_OK(cluster.start(0));
    EXPECT_OK(cluster.check_everything());
  });
}

TEST(SharedDisk, AStandbyWhoseCacheIsFullStillTakesOver) {
  Cluster::Options options = roomy(48 * MiB);
  options.paired = options.shared_disks = true;
  with_cluster(options, [](Cluster& cluster) {
    Medium& disk = *cluster.machine(0).disks[0];
    disk.faults.set(failing(Medium::Access::write));
    // Only the standby gets this dirty data, so that its cache fills up first.
    const Buffer filler = Buffer::zeroed(8 * MiB);
    ASSERT_OK(
        cluster.engine(1).io().execute(IoRequest::write({40 * MiB, 48 * MiB}, filler.span())));
    cluster.network.bar_dialing(0, true);
    cluster.etcd.reachable[0] = false;
    const auto writer = cluster.runtime.spawn("writer", [&] {
      std::ignore = write_random(cluster, {0, 30 * MiB});
    });
    cluster.runtime.sleep(8s);
    cluster.kill(0);
    disk.faults.set({});
    ASSERT_OK(cluster.await_active(false));
    EXPECT_OK(write_random(cluster, {0, MiB}, 1));
  });
}

TEST(SharedDisk, TwoBlankDisksWithoutSerialNumbersAreFoundOut) {
  simulate({.paired = true, .shared_disks = true}, [](Cluster& cluster) {
    for (auto& disk : cluster.machine(1).disks) {
      disk->info.identity.clear();
      disk = disk->clone();
    }
    cluster.set_up();
    ASSERT_OK(write_random(cluster, {0, 64 * KiB}));
    ASSERT_OK(cluster.engine().admin().drain());
    cluster.runtime.sleep(2s);
    EXPECT_PRED_FORMAT2(::testing::IsSubstring, "a shared pair needs one disk",
                        cluster.status(0)->peer_problem);
    EXPECT_EQ(cluster.engine(1).status().dirty_bytes(), 64 * KiB);
  });
}

TEST(WriteModes, TheBareDisksHoldWhatEachModePromisesAtTheAnswer) {
  struct Promise {
    WriteMode mode;
    bool on_own_disk;
    bool on_peers_disk;
    bool cached;
  };
  for (const Promise promise : {Promise{WriteMode::write_back, false, false, true},
                                Promise{WriteMode::write_through_async, true, false, true},
                                Promise{WriteMode::write_through, true, true, true},
                                Promise{WriteMode::write_around, true, true, false}}) {
    for (const int topology : {0, 1, 2}) {
      SCOPED_TRACE(fmt::format("{}, topology {}", name_of(promise.mode), topology));
      with_cluster(
          {.paired = topology > 0, .shared_disks = topology == 2, .mode = promise.mode},
          [&](Cluster& cluster) {
            constexpr Range kRange{16 * KiB, 32 * KiB + 100};
            const std::string data = random_bytes(cluster.random(), kRange.size());
            const auto durably_holds = [&](size_t node) {
              return cluster.machine(node).disks[0]->peek_durable(kRange) == data;
            };
            ASSERT_OK(cluster.write(0, kRange, text_bytes(data)));
            EXPECT_EQ(durably_holds(0), promise.on_own_disk);
            if (topology == 1) EXPECT_EQ(durably_holds(1), promise.on_peers_disk);
            cluster.runtime.sleep(2s);
            if (topology == 1)
              EXPECT_EQ(durably_holds(1), promise.on_own_disk) << "the second disk follows";
            ASSERT_OK(cluster.read(0, {16 * KiB, 32 * KiB}));
            EXPECT_EQ(cluster.engine().status().volumes().find(0)->read_from_disk.total() == 0,
                      promise.cached);
          });
    }
  }
}

}  // namespace
}  // namespace dormouse::testing
