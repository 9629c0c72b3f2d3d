// Sound disks that take their time are not taken for failed, and a failed one causes no waste.
#include "tests/unit/shelf.h"

namespace dormouse::testing::disks {
namespace {

TEST(SoundDisk, OneThatBuffersWritesGetsTimeToFlushThem) {
  // Parts of blocks are written back directly from the log, and whole blocks from the sets.
  for (const uint64_t bytes : {uint64_t{512}, 4 * KiB}) {
    Cluster::Options options = roomy();
    options.format = {.size_bytes = 96 * MiB, .set_bytes = 64 * KiB, .log_bytes = 48 * MiB};
    with_cluster(options, [&](Cluster& cluster) {
      int buffered = 0;
      int most_buffered = 0;
      cluster.machine(0).disks[0]->faults.set([&](Access access, Range) {
        if (access == Access::write) most_buffered = std::max(most_buffered, ++buffered);
        if (access == Access::flush) cluster.runtime.sleep(std::exchange(buffered, 0) * 40ms);
        return Status();
      });
      for (uint64_t i = 0; i < 2500; ++i)
        ASSERT_OK(write_random(cluster, Range::sized(i * 8 * KiB, bytes)));
      EXPECT_OK(cluster.engine().admin().drain());
      EXPECT_LT(most_buffered, 1100);
      cluster.machine(0).disks[0]->faults.set({});
    });
  }
}

TEST(SoundDisk, IsNotBlamedForAPauseOfTheWholeProcess) {
  for (const Duration pause : {990ms, 1500ms, 5000ms}) {
    Scheduler scheduler(1);
    const auto process = scheduler.make_process([](Severity, const std::string&) {});
    scheduler.run(1min, [&](Runtime& outside) {
      const auto caller = process->spawn("caller", [&] {
        IoThreads threads(*process);
        const auto two_steps = [&] {
          for (int step = 0; step < 2; ++step) process->sleep(20ms);
          return Status();
        };
        EXPECT_TRUE(threads.run(IoThreads::Kind::read, process->now() + 1s, two_steps).has_value());
      });
      outside.sleep(5ms);
      process->set_paused(true);
      outside.sleep(pause);
      process->set_paused(false);
    });
  }
}

TEST(SoundDisk, ZeroingTakesLargeStepsOnlyWhileTheyAreQuick) {
  simulate(roomy(TiB), [](Cluster& cluster) {
    Medium& disk = *cluster.machine(0).disks[0];
    disk.info.zeroes_quickly = true;
    cluster.set_up();
    Engine& engine = cluster.engine();
    const uint64_t requests = disk.requests;
    ASSERT_OK(engine.io().execute(IoRequest::zero({0, 64 * GiB}, kMayUnmap)));
    ASSERT_OK(engine.admin().drain());
    EXPECT_LT(disk.requests - requests, 200U);

    disk.faults.set([&](Access access, Range range) {
      if (access == Access::write)
        cluster.runtime.sleep(from_seconds(static_cast<double>(range.size()) / 20e6));
      return Status();
    });
    ASSERT_OK(engine.io().execute(IoRequest::zero({0, 2 * GiB}, !kMayUnmap)));
    EXPECT_OK(engine.admin().drain());
  });
}

TEST(SoundDisk, OneThatSleepsByItselfGetsTimeToSpinUpAndIsNotSlow) {
  with_shelf(1, [](Shelf& shelf) {
    Instant used = shelf.runtime.now();
    shelf.bays[0].disk->faults.set([&](Access, Range) {
      if (shelf.runtime.now() - used > 10min) shelf.runtime.sleep(31s);
      used = shelf.runtime.now();
      return Status();
    });
    for (int round = 0; round < 5; ++round) {
      shelf.runtime.sleep(1h);
      ASSERT_OK(shelf.write(0, {2 * MiB, 2 * MiB + 100}));
      ASSERT_OK(shelf.engine->admin().drain());
      EXPECT_EQ(shelf.problems(), "");
    }
  });
}

TEST(StuckData, DrivesNoOtherVolumeToItsDisk) {
  with_shelf(2, [](Shelf& shelf) {
    shelf.unplug(kImpaired);
    EXPECT_FAILS(shelf.scatter(kImpaired, 3 * KiB, 32 * KiB), "has filled its share");
    // Never idle, so that nothing is written back for that reason.
    for (uint64_t round = 0; round < 600; ++round) {
      if (round % 30 == 0) ASSERT_OK(shelf.write(kGood, Range::sized(MiB + round * 8 * KiB, 512)));
      ASSERT_OK(shelf.write(kGood, {0, 3 * KiB}));
      ASSERT_OK(shelf.engine->io().execute(IoRequest::flush()));
      shelf.runtime.sleep(1ms);
    }
    EXPECT_EQ(shelf.bays[kGood].disk->bytes_written, 0U);
  });
}

TEST(StuckData, IsNotReloggedForEverInASmallLog) {
  for (const uint64_t bytes : {3 * KiB, 17 * KiB, 33 * KiB, 36 * KiB, 44 * KiB}) {
    with_shelf(1, [&](Shelf& shelf) {
      ASSERT_OK(shelf.stop());
      ASSERT_OK(shelf.format(MiB));
      ASSERT_OK(shelf.start());
      shelf.unplug(0);
      EXPECT_FAILS(shelf.scatter(0, bytes, 64 * KiB), "has filled its share");
      shelf.runtime.sleep(1min);
      const Log& log = shelf.engine->components().store->log;
      const uint64_t head = log.position().head;
      shelf.runtime.sleep(1min);
      EXPECT_LT(log.position().head - head, MiB);
    });
  }
}

}  // namespace
}  // namespace dormouse::testing::disks
