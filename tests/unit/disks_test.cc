// One disk of several is absent, hangs, fails, crawls, or has another size.
#include "tests/unit/shelf.h"

namespace dormouse::testing::disks {
namespace {

TEST(AbsentDisk, TheOthersServeAndDrainAndItRejoinsWithItsDirtyData) {
  with_shelf(2, [](Shelf& shelf) {
    for (const VolumeId id : {kGood, kImpaired}) ASSERT_OK(shelf.write(id, {0, MiB + 100}));
    ASSERT_OK(shelf.stop());
    shelf.unplug(kImpaired);
    for (int starts = 0; starts < 2; ++starts) {
      ASSERT_OK(shelf.start());
      EXPECT_EQ(shelf.problems(), "disk-absent v1");
      EXPECT_EQ(shelf.volume(kImpaired).size_bytes(), kDiskBytes);
      EXPECT_OK(shelf.check(kImpaired, {0, MiB}));
      EXPECT_LT(shelf.time([&] { EXPECT_FAILS(shelf.check(kImpaired), "no such device"); }), 1s);
      EXPECT_FAILS(shelf.engine->admin().drain(), "still dirty: \"v1\"");
      EXPECT_EQ(shelf.engine->components().store->dirty_bytes(kGood), 0U);
      ASSERT_OK(shelf.stop());
    }
    ASSERT_OK(shelf.start());
    shelf.bays[kImpaired].plugged = true;
    shelf.runtime.sleep(10s);
    EXPECT_EQ(shelf.problems(), "");
    EXPECT_OK(shelf.check_everything());
  });
}

TEST(AbsentDisk, AnotherOrAChangedDiskStaysOutAndIsNotWritten) {
  for (const bool same_identity : {false, true}) {
    with_shelf(2, [&](Shelf& shelf) {
      ASSERT_OK(shelf.write(kImpaired, {2 * MiB, 3 * MiB}));
      ASSERT_OK(shelf.stop());
      shelf.unplug(kImpaired);
      ASSERT_OK(shelf.start());
      Shelf::Bay& bay = shelf.bays[kImpaired];
      const std::shared_ptr<Medium> right = bay.disk;
      const std::shared_ptr<Medium> wrong = bay.disk = right->clone();
      if (same_identity) {
        wrong->poke(0, text_bytes("another file system"));
      } else {
        wrong->info.identity = "another disk";
      }
      bay.plugged = true;
      shelf.runtime.sleep(5min);
      EXPECT_EQ(shelf.problems(), "disk-wrong v1");
      EXPECT_FAILS(shelf.engine->admin().drain(), "Nothing was written");
      EXPECT_EQ(wrong->bytes_written, 0U);
      EXPECT_FAILS(shelf.write(kImpaired, {0, 512}), "Nothing was written");
      ASSERT_OK(shelf.stop());
      EXPECT_FAILS(shelf.start(), "Nothing was written");

      bay.disk = right;
      ASSERT_OK(shelf.start());
      EXPECT_OK(shelf.check_everything());
    });
  }
}

TEST(ChangedDisk, OneThatReturnsTakesNoWritesSoARestartCanAcceptIt) {
  with_shelf(1, [](Shelf& shelf) {
    ASSERT_OK(shelf.stop());
    shelf.unplug(0);
    Shelf::Bay& bay = shelf.bays[0];
    bay.disk->poke(0, text_bytes("new"));
    bay.expected.replace(0, 3, "new");
    ASSERT_OK(shelf.start());
    bay.plugged = true;
    shelf.runtime.sleep(10s);
    EXPECT_FAILS(shelf.write(0, {2 * MiB, 3 * MiB}), "restart the node");
    EXPECT_FAILS(shelf.engine->io().execute(IoRequest::zero({0, MiB}, kMayUnmap)),
                 "restart the node");
    ASSERT_OK(shelf.stop());
    ASSERT_OK(shelf.start());
    EXPECT_OK(shelf.check_everything());
  });
}

TEST(ChangedDisk, OneWithDirtyDataCanBeGivenUpWithoutTheOthers) {
  with_shelf(2, [](Shelf& shelf) {
    for (const VolumeId id : {kGood, kImpaired})
      ASSERT_OK(shelf.write(id, {2 * MiB, 2 * MiB + 100}));
    ASSERT_OK(shelf.stop());
    Medium& changed = *shelf.bays[kImpaired].disk;
    changed.poke(0, text_bytes("another file system"));
    EXPECT_FAILS(shelf.start(), "run the node without that disk");
    shelf.unplug(kImpaired);
    ASSERT_OK(shelf.start());
    shelf.bays[kImpaired].plugged = true;
    shelf.runtime.sleep(1min);
    EXPECT_EQ(shelf.problems(), "disk-wrong v1");
    EXPECT_OK(shelf.write(kGood, {0, MiB}));
    EXPECT_FAILS(shelf.write(kImpaired, {0, 512}), "reload --discard-dirty-data");
    EXPECT_FAILS(shelf.engine->admin().drain(), "still dirty: \"v1\"");
    ASSERT_OK(shelf.engine->admin().remove_volume(shelf.volume(kImpaired), true));
    EXPECT_EQ(changed.bytes_written, 0U);
    EXPECT_OK(shelf.check(kGood));
  });
}

TEST(AbsentDisk, OneThatIsUnpluggedUnderLoadLosesNothing) {
  for (uint64_t seed = 1; seed <= 3; ++seed) {
    with_shelf(
        2,
        [&](Shelf& shelf) {
          {
            const auto writer = shelf.runtime.spawn("writer", [&] {
              EXPECT_OK(shelf.write(kImpaired, {0, kDiskBytes}));
            });
            while (shelf.bays[kImpaired].disk->bytes_written < seed * MiB) shelf.runtime.sleep(1ms);
            shelf.unplug(kImpaired);
            shelf.runtime.sleep(10s);
            EXPECT_EQ(shelf.problems(), "disk-absent v1");
            shelf.bays[kImpaired].plugged = true;
          }
          shelf.runtime.sleep(10s);
          EXPECT_OK(shelf.check_everything());
        },
        seed);
  }
}

TEST(AbsentDisk, IsAnErrorForANewVolumeAFormatAndARebind) {
  with_shelf(1, [](Shelf& shelf) {
    ASSERT_OK(shelf.stop());
    shelf.unplug(0);
    EXPECT_FAILS(shelf.format(), "no such device");
    EXPECT_FAILS(shelf.start({.rebind = true}), "no such device");
    shelf.bays.emplace_back().plugged = false;
    EXPECT_FAILS(shelf.start(), "volume.backing of \"v1\": no such device");
  });
}

TEST(AbsentDisk, ItsVolumeIsGivenUpOnlyOnRequest) {
  with_shelf(2, [](Shelf& shelf) {
    for (const VolumeId id : {kGood, kImpaired}) ASSERT_OK(shelf.write(id, {0, 3 * MiB + 100}));
    shelf.unplug(kImpaired);
    EXPECT_FAILS(shelf.engine->admin().remove_volume(shelf.volume(kImpaired)),
                 "reload --discard-dirty-data");
    EXPECT_OK(shelf.check(kImpaired, {0, 3 * MiB}));
    ASSERT_OK(shelf.engine->admin().remove_volume(shelf.volume(kImpaired), true));
    EXPECT_EQ(shelf.problems(), "");
    shelf.engine.reset();
    shelf.bays.pop_back();
    ASSERT_OK(shelf.start());
    EXPECT_OK(shelf.check_everything());
  });
}

TEST(HungDisk, ARequestFailsInTimeAndTheNextAtOnceUntilItAnswers) {
  with_shelf(2, [](Shelf& shelf) {
    shelf.bays[kImpaired].hangs = true;
    const auto miss = [&] {
      EXPECT_FAILS(shelf.check(kImpaired, {0, 4 * KiB}), "has not answered");
    };
    EXPECT_LT(shelf.time(miss), 31s + PowerModel().spin_up_time);
    EXPECT_LT(shelf.time(miss), 1ms);
    EXPECT_EQ(shelf.problems(), "disk-hung v1");
    EXPECT_OK(shelf.check(kGood));
    shelf.bays[kImpaired].hangs = false;
    shelf.runtime.sleep(1s);
    EXPECT_EQ(shelf.problems(), "");
    EXPECT_OK(shelf.check_everything());
  });
}

TEST(HungDisk, AWriteThatLandsLateUndoesNoNewerOne) {
  with_shelf(1, [](Shelf& shelf) {
    int writes = 0;
    shelf.bays[0].disk->faults.set([&](Access access, Range) {
      if (access == Access::write && ++writes == 1) shelf.runtime.sleep(5min);
      return Status();
    });
    for (int round = 0; round < 2; ++round) {
      ASSERT_OK(shelf.write(0, {2 * MiB, 2 * MiB + 64 * KiB}));
      EXPECT_FAILS(shelf.engine->admin().drain(), "has not answered");
    }
    Disk& disk = shelf.volume(0).disk;
    EXPECT_FALSE(disk.release_by(shelf.runtime.now() + 1s));
    EXPECT_EQ(writes, 1);
    disk.release();
    EXPECT_GT(shelf.bays[0].disk->bytes_written, 0U);
    EXPECT_OK(shelf.check_everything());
  });
}

// Stands for an NBD device whose server has restarted, and is slow to take a repeated write.
class RepeatingDevice final : public Device {
 public:
  RepeatingDevice(Runtime& runtime, Instant lands_at)
      : Device({"repeating", "repeating", kDiskBytes, 512}),
        runtime_(runtime),
        lands_at_(lands_at) {}
  Status flush() override { return {}; }
  void abandon_unflushed() override { runtime_.sleep(lands_at_ - runtime_.now()); }

 private:
  Status read_sectors(uint64_t /*offset*/, MutableBytes /*out*/) override { return {}; }
  Status write_sectors(uint64_t /*offset*/, Bytes /*data*/) override { return {}; }

  Runtime& runtime_;
  const Instant lands_at_;
};

TEST(HungDisk, ClosingItsDeviceDoesNotHideAWriteThatIsBeingRepeated) {
  with_shelf(1, [](Shelf& shelf) {
    Runtime& runtime = shelf.runtime;
    const Instant lands_at = runtime.now() + 5min;
    const auto open = [&] { return std::make_unique<RepeatingDevice>(runtime, lands_at); };
    Disk disk(runtime, open()->info(), open(),
              std::make_shared<Spindle>(runtime, nullptr, SleepSettings()), 30s, open);
    {
      const IoGuard writer(disk.writer());
      ASSERT_OK(disk.write({0, 512}, text_bytes(std::string(512, 'x')), WakeReason::opportunity));
    }
    disk.mark_down(Disk::State::unreadable, fail(Fault::io, "no sector can be read"));
    EXPECT_FALSE(disk.release_by(runtime.now() + 1s));
    disk.release();
    EXPECT_GE(runtime.now(), lands_at);
  });
}

TEST(HungDisk, HoldsUpNeitherAStopNorAStart) {
  with_shelf(2, [](Shelf& shelf) {
    ASSERT_OK(shelf.write(kImpaired, {0, MiB}));
    shelf.bays[kImpaired].hangs = true;
    shelf.runtime.sleep(10s);  // write-back has begun
    EXPECT_LT(shelf.time([&] { EXPECT_OK(shelf.engine->close()); }), 10s);
    shelf.bays[kImpaired].hangs = false;
    shelf.engine.reset();

    shelf.bays[kImpaired].hangs = true;
    EXPECT_LT(shelf.time([&] { ASSERT_OK(shelf.start()); }), 35s);
    EXPECT_EQ(shelf.problems(), "disk-hung v1");
    EXPECT_OK(shelf.check(kGood));
    shelf.bays[kImpaired].hangs = false;
    shelf.runtime.sleep(10s);
    EXPECT_OK(shelf.check_everything());
  });
}

TEST(HungDisk, AStopWarnsOfAWriteThatMayStillLand) {
  with_shelf(2, [](Shelf& shelf) {
    ASSERT_OK(shelf.write(kImpaired, {0, 4 * KiB}));
    for (Shelf::Bay& bay : shelf.bays) bay.hangs = true;
    EXPECT_FAILS(shelf.check(kGood), "has not answered");
    EXPECT_FAILS(shelf.engine->admin().drain(), "has not answered");
    EXPECT_OK(shelf.engine->close());
    EXPECT_NE(shelf.log.find("a write to disk 1 has not returned"), std::string::npos);
    EXPECT_EQ(shelf.log.find("a write to disk 0"), std::string::npos);
  });
}

TEST(HungDisk, ALoneVolumeUsesTheWholeCacheAndThenFailsWritesAndFlushesInTime) {
  with_shelf(1, [](Shelf& shelf) {
    shelf.bays[0].hangs = true;
    const Duration taken = shelf.time([&] {
      EXPECT_FAILS(shelf.write(0, {0, kDiskBytes}), "has filled its share");
      std::ignore = shelf.engine->io().execute(IoRequest::flush());
    });
    EXPECT_LT(taken, 100s);
    EXPECT_GT(shelf.engine->status().dirty_bytes(), 12 * MiB);
    EXPECT_TRUE(shelf.engine->status().saturated(shelf.volume(0)));
    shelf.bays[0].hangs = false;
    shelf.runtime.sleep(10s);
    EXPECT_FALSE(shelf.engine->status().saturated(shelf.volume(0)));
    EXPECT_OK(shelf.check_everything());
  });
}

// The impaired volume's writes: whole sets, sparse blocks, and parts of blocks, which no set can
// hold.
class ImpairedNeighbour : public ::testing::TestWithParam<std::pair<uint64_t, uint64_t>> {
 protected:
  static void run(const std::function<void(Shelf&, bool)>& set_impaired) {
    with_shelf(2, [&](Shelf& shelf) {
      const auto load = [&] {
        for (int round = 0; round < 8; ++round) {
          EXPECT_OK(shelf.write(kGood, {0, 256 * KiB}));
          EXPECT_OK(shelf.write(kGood, Range::sized(MiB + 100, 200)));
          EXPECT_OK(shelf.engine->io().execute(IoRequest::flush()));
        }
        EXPECT_OK(shelf.write(kGood, {8 * MiB, 24 * MiB}));
        EXPECT_OK(shelf.engine->io().execute(IoRequest::flush()));
      };
      const Duration alone = shelf.time(load);
      ASSERT_OK(shelf.engine->admin().drain());

      set_impaired(shelf, true);
      bool done = false;
      auto writer = shelf.runtime.spawn("writer", [&] {
        while (!done) std::ignore = shelf.scatter(kImpaired, GetParam().first, GetParam().second);
      });
      // Before the engine can know, and long after.
      for (const Duration wait : {2s, 600s}) {
        shelf.runtime.sleep(wait);
        EXPECT_LT(shelf.time(load), 3 * alone + 2s);
      }
      EXPECT_TRUE(shelf.engine->status().saturated(shelf.volume(kImpaired)));
      EXPECT_EQ(shelf.engine->status().problems().at(0).impact, Problem::Impact::outage);
      done = true;
      set_impaired(shelf, false);
      writer.reset();
      shelf.engine.reset();  // a kill, so that relogged records are replayed
      ASSERT_OK(shelf.start());
      EXPECT_OK(shelf.check_everything());
    });
  }
};

TEST_P(ImpairedNeighbour, ThatHangsSlowsNoOtherVolume) {
  run([](Shelf& shelf, bool impaired) { shelf.bays[kImpaired].hangs = impaired; });
}

TEST_P(ImpairedNeighbour, ThatCrawlsSlowsNoOtherVolume) {
  run([](Shelf& shelf, bool impaired) { shelf.bays[kImpaired].delay = impaired ? 5s : 0s; });
}

TEST_P(ImpairedNeighbour, ThatFailsWritesSlowsNoOtherVolume) {
  run([](Shelf& shelf, bool impaired) {
    shelf.bays[kImpaired].disk->faults.set(impaired ? failing(Access::write) : Medium::Hook());
  });
}

INSTANTIATE_TEST_SUITE_P(Writes, ImpairedNeighbour,
                         ::testing::Values(std::pair(64 * KiB, 64 * KiB),
                                           std::pair(4 * KiB, 32 * KiB), std::pair(512, 32 * KiB)));

// While one disk stalls, its records are relogged while a pass is writing them to that disk.
TEST(HungDisk, APowerCutAmidReloggingKeepsEveryFlushedWrite) {
  for (uint64_t seed = 1; seed <= 40 && !HasFailure(); ++seed) {
    SCOPED_TRACE(seed);
    with_cluster(
        {.volume_bytes = {512 * KiB, 512 * KiB}},
        [&](Cluster& cluster) {
          Medium& disk = *cluster.machine(0).disks[kImpaired];
          // A request that is stalled when the power goes must not land after the restart.
          const auto powered = std::make_shared<bool>(true);
          disk.faults.set([&cluster, powered](Access, Range) {
            if (chance(cluster.random(), 10)) cluster.runtime.sleep(1s);
            return *powered ? Status() : fail(Fault::io, "no power");
          });
          Workload workload(cluster, 8, 1ms);
          while (workload.acknowledged_writes() < 150 + 20 * (seed % 13))
            cluster.runtime.sleep(1ms);
          cluster.cut_power(0);
          *powered = false;
          workload.stop();
          EXPECT_OK(workload.verdict());
          disk.faults.set({});
          ASSERT_OK(cluster.start(0));
          EXPECT_OK(cluster.check_everything());
        },
        seed);
  }
}

TEST(FailingDisk, OneThatFailsEveryReadIsDownUntilItRecoversButOneBadSectorIsNot) {
  with_shelf(1, [](Shelf& shelf) {
    Medium& disk = *shelf.bays[0].disk;
    disk.faults.set(failing(Access::read, Range::sized(kDiskBytes / 2, 4 * KiB)));
    for (int i = 0; i < 10; ++i) EXPECT_FAILS(shelf.check(0), "injected");
    shelf.runtime.sleep(1s);
    EXPECT_EQ(shelf.problems(), "");

    disk.faults.set(failing(Access::read));
    EXPECT_FAILS(shelf.check(0), "injected");
    shelf.runtime.sleep(1min);
    EXPECT_EQ(shelf.problems(), "disk-failing v0");
    EXPECT_TRUE(shelf.volume(0).disk.down());
    disk.faults.set({});
    shelf.runtime.sleep(10s);
    EXPECT_EQ(shelf.problems(), "");
    EXPECT_OK(shelf.check_everything());
  });
}

TEST(VolumeSize, ALargerDiskGrowsAVolumeOnlyOnRequest) {
  with_shelf(1, [](Shelf& shelf) {
    Shelf::Bay& bay = shelf.bays[0];
    ASSERT_OK(shelf.write(0, {0, MiB}));
    ASSERT_OK(shelf.stop());
    bay.disk->info.size_bytes += 2 * MiB;
    ASSERT_OK(shelf.start());
    EXPECT_EQ(shelf.volume(0).size_bytes(), kDiskBytes);
    EXPECT_EQ(shelf.volume(0).disk.device_bytes(), kDiskBytes + 2 * MiB);

    bay.size_bytes = kDiskBytes - MiB;
    EXPECT_FAILS(shelf.start(), "would cut off its end");
    bay.size_bytes = kDiskBytes + 3 * MiB;
    EXPECT_FAILS(shelf.start(), "has only");
    bay.size_bytes = kDiskBytes + MiB;
    ASSERT_OK(shelf.start());
    EXPECT_EQ(shelf.volume(0).size_bytes(), kDiskBytes + MiB);

    const auto grow = [&](uint64_t size_bytes) {
      return shelf.engine->admin().grow_volume(shelf.volume(0), bay.disk->open(shelf.runtime),
                                               size_bytes);
    };
    EXPECT_FAILS(grow(kDiskBytes), "would cut off its end");
    ASSERT_OK(grow(0));
    EXPECT_EQ(shelf.volume(0).size_bytes(), kDiskBytes + 2 * MiB);
    EXPECT_OK(shelf.check_everything());
  });
}

TEST(VolumeSize, AGrowthThatFailsChangesNothing) {
  with_shelf(1, [](Shelf& shelf) {
    Medium& disk = *shelf.bays[0].disk;
    disk.info.size_bytes += MiB;
    disk.poke(kDiskBytes + MiB - 3, text_bytes("end"));
    const auto grow = [&] {
      return shelf.engine->admin().grow_volume(shelf.volume(0), disk.open(shelf.runtime));
    };
    disk.faults.set(failing(Access::read));
    EXPECT_FAILS(grow(), "injected");
    EXPECT_EQ(shelf.volume(0).size_bytes(), kDiskBytes);
    disk.faults.set({});
    ASSERT_OK(grow());
    ASSERT_OK(shelf.write(0, {2 * MiB, 2 * MiB + 100}));
    ASSERT_OK(shelf.start());  // which compares the samples of the new part
    EXPECT_EQ(shelf.volume(0).size_bytes(), kDiskBytes + MiB);
  });
}

TEST(VolumeSize, ALimitSurvivesAKillAndSparesDirtyData) {
  with_shelf(1, [](Shelf& shelf) {
    constexpr uint64_t kLimit = kDiskBytes - MiB - 512;
    ASSERT_OK(shelf.write(0, {kLimit - MiB, kDiskBytes}));
    EXPECT_FAILS(shelf.engine->replication().maintenance.shrink_volume(shelf.volume(0), kLimit),
                 "dirty data beyond");
    ASSERT_OK(shelf.engine->admin().drain());
    ASSERT_OK(shelf.write(0, {0, 100}));
    const uint64_t binding = shelf.volume(0).binding;
    ASSERT_OK(shelf.engine->replication().maintenance.shrink_volume(shelf.volume(0), kLimit));
    ASSERT_OK(shelf.start());
    EXPECT_EQ(shelf.volume(0).size_bytes(), kLimit);
    EXPECT_EQ(shelf.volume(0).binding, binding);
    EXPECT_OK(shelf.check(0, {0, kLimit}));
  });
}

TEST(Rebind, RefusesAnOlderCopyAndGivesACurrentOneANewBinding) {
  with_shelf(1, [](Shelf& shelf) {
    Shelf::Bay& bay = shelf.bays[0];
    const std::shared_ptr<Medium> original = bay.disk;
    const std::shared_ptr<Medium> older = original->clone();
    ASSERT_OK(shelf.write(0, {2 * MiB, 2 * MiB + 64 * KiB}));  // between the samples
    ASSERT_OK(shelf.engine->admin().drain());
    ASSERT_OK(shelf.write(0, {0, 100}));
    const Superblock before = shelf.engine->status().superblock();
    ASSERT_OK(shelf.stop());

    (bay.disk = older)->info.identity = "older copy";
    EXPECT_FAILS(shelf.start({.rebind = true}), "differs at byte 2097152");
    EXPECT_EQ(older->bytes_written, 0U);

    (bay.disk = original->clone())->info.identity = "current copy";
    ASSERT_OK(shelf.start({.rebind = true}));
    EXPECT_NE(shelf.volume(0).binding, before.volumes.at(0).binding);
    EXPECT_GT(shelf.engine->status().superblock().memory_losses, before.memory_losses);
    EXPECT_OK(shelf.check_everything());
  });
}

TEST(SlowZeroing, AHugeTrimHoldsUpNoWrite) {
  Cluster::Options options = roomy(TiB);
  simulate(options, [&](Cluster& cluster) {
    Medium& disk = *cluster.machine(0).disks[0];
    disk.info.zeroes_quickly = false;
    disk.faults.set([&](Access access, Range range) {
      if (access == Access::write)
        cluster.runtime.sleep(from_seconds(static_cast<double>(range.size()) / 100e6));
      return Status();
    });
    cluster.set_up();
    Engine& engine = cluster.engine();
    for (const Range piece : Pieces({GiB, 257 * GiB}, GiB))
      ASSERT_OK(engine.io().execute(IoRequest::zero({piece.begin, piece.end - MiB}, kMayUnmap)));
    const Instant began = cluster.runtime.now();
    ASSERT_OK(write_random(cluster, {0, 4 * MiB}));
    for (uint64_t at = 0; at < 8 * MiB; at += 16 * KiB)
      ASSERT_OK(write_random(cluster, Range::sized(at, 8 * KiB)));
    ASSERT_OK(cluster.flush(0));
    EXPECT_LT(cluster.runtime.now() - began, 60s);  // of the 45 minutes that the zeroes take
    EXPECT_OK(cluster.read(0, {0, 8 * MiB}));
  });
}

TEST(SsdErrors, OneWhoseReadsHangCountsAsStalled) {
  with_cluster({}, [](Cluster& cluster) {
    ASSERT_OK(write_random(cluster, {0, 100}));  // too little for DRAM to keep
    ASSERT_OK(cluster.flush(0));
    cluster.machine(0).ssd->faults.set([&](Access access, Range) {
      if (access == Access::read) cluster.runtime.sleep(1min);
      return Status();
    });
    const auto reader = cluster.runtime.spawn("reader", [&] {
      EXPECT_OK(cluster.read(0, {0, 100}));
    });
    cluster.runtime.sleep(40s);
    EXPECT_EQ(cluster.engine().status().problems().at(0).kind, "cache-stalled");
    cluster.machine(0).ssd->faults.set({});
  });
}

}  // namespace
}  // namespace dormouse::testing::disks
