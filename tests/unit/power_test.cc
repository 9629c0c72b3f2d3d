// Power drivers against drives with quirks, and the policy in virtual time.
#include "cache/hdd/scsi.h"
#include "tests/support/fake_driver.h"
#include "tests/unit/harness.h"

namespace dormouse::testing {
namespace {

using SenseBytes = std::vector<uint8_t>;

SenseBytes fixed_sense(uint8_t key, uint8_t code, uint8_t qualifier) {
  return {0x70, 0, key, 0, 0, 0, 0, 10, 0, 0, 0, 0, code, qualifier};
}
SenseBytes ata_sense(uint8_t count, uint8_t status) {
  return {0x72, 1, 0, 0x1D, 0, 0, 0, 14, 9, 12, 0, 0, 0, count, 0, 0, 0, 0, 0, 0, 0x40, status};
}

class ScriptedPort final : public ScsiPort {
 public:
  using Script = std::function<Result<SenseBytes>(std::span<const uint8_t> command,
                                                  std::span<uint8_t> data_in)>;
  explicit ScriptedPort(Script script) : script_(std::move(script)) {}
  Result<SenseBytes> execute(std::span<const uint8_t> command,
                             std::span<uint8_t> data_in) override {
    return script_(command, data_in);
  }

 private:
  Script script_;
};

std::unique_ptr<PowerDriver> ata_answering(const Result<SenseBytes>& answer) {
  return make_ata_driver(std::make_unique<ScriptedPort>([answer](auto, auto) { return answer; }));
}

TEST(Ata, ReadsTheStateFromEitherSenseFormatAndNoticesRefusals) {
  SenseBytes bridged = fixed_sense(1, 0, 0x1D);
  bridged[4] = 0x50;
  EXPECT_EQ(*ata_answering(ata_sense(0x00, 0x50))->state(), PowerState::asleep);
  EXPECT_EQ(*ata_answering(ata_sense(0xFF, 0x50))->state(), PowerState::awake);
  EXPECT_EQ(*ata_answering(bridged)->state(), PowerState::asleep);
  EXPECT_EQ(*ata_answering(SenseBytes())->state(), PowerState::unknown);
  EXPECT_FAILS(ata_answering(ata_sense(0, 0x51))->standby(), "rejected STANDBY IMMEDIATE");
  EXPECT_FAILS(ata_answering(fixed_sense(5, 0x20, 0))->standby(), "5/20/00");
  EXPECT_FAILS(ata_answering(fail(Fault::io, "hung"))->standby(), "hung");
}

TEST(Scsi, PrefersTheStandbyConditionAndFallsBackToStopping) {
  for (const bool has_conditions : {true, false}) {
    uint8_t last_action = 1;
    bool attention = true;
    const auto driver = make_scsi_driver(std::make_unique<ScriptedPort>(
        [&](std::span<const uint8_t> command, std::span<uint8_t> data) {
          if (std::exchange(attention, false)) return fixed_sense(6, 0x29, 0);
          if (command[0] == 0x1B && command[4] == 0x30 && !has_conditions)
            return fixed_sense(5, 0x24, 0);
          if (command[0] == 0x1B) last_action = command[4];
          const SenseBytes standby = fixed_sense(0, 0x5E, 0x04);
          if (command[0] == 0x03 && last_action == 0x30)
            std::copy(standby.begin(), standby.end(), data.begin());
          return command[0] == 0x00 && last_action == 0 ? fixed_sense(2, 4, 2) : SenseBytes();
        }));
    ASSERT_OK(driver->standby());
    EXPECT_EQ(last_action, has_conditions ? 0x30 : 0x00);
    EXPECT_EQ(*driver->state(), PowerState::asleep);
    ASSERT_OK(driver->wake());
    EXPECT_EQ(*driver->state(), PowerState::awake);
  }
}

// A drive that fails requests while it is stopped, as SAS drives do.
struct Drive {
  bool stopped = false;
};

// Every node gets a drive of its own. The cluster is set up, and the disks are asleep.
void with_sleeping_disks(Cluster::Options options, const SleepSettings& settings,
                         const std::function<void(Cluster&, Drive&)>& body) {
  std::map<const Runtime*, Drive> drives;
  options.make_spindle = [&](Runtime& runtime) {
    return std::make_shared<Spindle>(
        runtime, std::make_unique<FakeDriver>(drives[&runtime].stopped), settings);
  };
  with_cluster(options, [&](Cluster& cluster) {
    Drive& drive = drives[cluster.machine(0).life->process.get()];
    cluster.machine(0).disks[0]->faults.set([&](Medium::Access, Range) {
      return drive.stopped ? fail(Fault::io, "not ready") : Status();
    });
    cluster.runtime.sleep(1min);
    ASSERT_TRUE(drive.stopped);
    body(cluster, drive);
  });
}

Spindle::Report power_report(Cluster& cluster, size_t node = 0) {
  return cluster.engine(node).status().volumes().find(0)->disk.spindle().report();
}

TEST(Power, ADayOfHitsWritesAndFlushesLeavesTheDiskAloneUntilTheDataIsOld) {
  with_sleeping_disks(roomy(), {}, [](Cluster& cluster, Drive&) {
    const uint64_t requests = cluster.machine(0).disks[0]->requests;
    for (int minute = 0; minute < 23 * 60; ++minute) {
      const Range range = Range::sized(cluster.random()() % 32 * 64 * KiB + 512, 8 * KiB);
      ASSERT_OK(write_random(cluster, range));
      ASSERT_OK(cluster.flush(0));
      ASSERT_OK(cluster.read(0, range));
      cluster.engine().replication().contents.allocated(cluster.volume(0));
      cluster.runtime.sleep(1min);
    }
    EXPECT_EQ(cluster.machine(0).disks[0]->requests, requests);
    cluster.runtime.sleep(2h);
    const Spindle::Report power = power_report(cluster);
    ASSERT_EQ(power.spin_ups, 1U);
    EXPECT_EQ(power.wakes[0].reason, WakeReason::dirty_age);
    EXPECT_EQ(power.state, PowerState::asleep);
    EXPECT_EQ(cluster.engine().status().dirty_bytes(), 0U);
  });
}

TEST(Power, AWriteBackThatWasAskedForIsTriedAgainAndNoFailureStopsAnUnflushedDisk) {
  with_sleeping_disks(roomy(), {}, [](Cluster& cluster, Drive& drive) {
    ASSERT_OK(write_random(cluster, {0, 8 * KiB}));
    Medium& disk = *cluster.machine(0).disks[0];
    disk.faults.set(failing(Medium::Access::flush));
    cluster.engine().replication().maintenance.write_back_soon(WakeReason::lost_redundancy);
    cluster.runtime.sleep(1min);
    EXPECT_FALSE(drive.stopped);
    disk.faults.set(failing(Medium::Access::write));
    cluster.runtime.sleep(2min);
    disk.faults.set({});
    cluster.runtime.sleep(1h);
    EXPECT_EQ(cluster.engine().status().dirty_bytes(), 0U);
    EXPECT_TRUE(drive.stopped);
  });
}

TEST(Power, TheAdaptiveTimeoutIsNeverShorterThanWhatRepaysAWake) {
  const SleepSettings settings;
  SleepPolicy policy(settings, Instant());
  policy.note_demand(Instant() + 2s, Instant() + 2s);
  EXPECT_EQ(policy.sleep_at(), Instant() + 2s + settings.model.break_even());
}

TEST(Power, TheBudgetHoldsInAnyDayYetEveryMissIsServed) {
  with_sleeping_disks(roomy(TiB), {.max_spin_ups_per_day = 10, .read_ahead = false},
                      [](Cluster& cluster, Drive&) {
                        for (uint64_t miss = 1; miss <= 200; ++miss) {
                          ASSERT_OK(cluster.read(0, Range::sized(miss * GiB, 512)));
                          cluster.runtime.sleep(20min);
                        }
                        const auto wakes = power_report(cluster).wakes;
                        EXPECT_GT(wakes.size(), 20U);
                        for (size_t i = 10; i < wakes.size(); ++i)
                          EXPECT_GE(wakes[i].at - wakes[i - 10].at, 24h);
                      });
}

TEST(Power, ADriveThatHangsOnStandbyHoldsUpNoHitOrWriteAndIsReported) {
  struct Hanging final : PowerDriver {
    explicit Hanging(Runtime& host) : runtime(host) {}
    std::string name() const override { return "test"; }
    Status standby() override {
      runtime.sleep(1min);
      return fail(Fault::timeout, "no answer");
    }
    Status wake() override { return {}; }
    Result<PowerState> state() override { return PowerState::unknown; }
    Runtime& runtime;
  };
  Cluster::Options options = roomy();
  options.make_spindle = [](Runtime& runtime) {
    const SleepSettings settings{.kind = SleepSettings::Kind::fixed, .read_ahead = false};
    return std::make_shared<Spindle>(runtime, std::make_unique<Hanging>(runtime), settings);
  };
  with_cluster(options, [](Cluster& cluster) {
    const Spindle& spindle = cluster.engine().status().volumes().find(0)->disk.spindle();
    ASSERT_OK(cluster.read(0, {0, 8 * KiB}));
    cluster.runtime.sleep(30s);
    const Instant hung_since = cluster.runtime.now();
    EXPECT_OK(cluster.read(0, {0, 8 * KiB}));
    EXPECT_OK(write_random(cluster, {0, 100}));
    EXPECT_OK(cluster.flush(0));
    EXPECT_LT(cluster.runtime.now() - hung_since, 1s);

    EXPECT_OK(cluster.read(0, {MiB, 2 * MiB}));
    EXPECT_EQ(spindle.report().problem, "standby failed: no answer");
    EXPECT_EQ(spindle.report().asleep_total, 0s);
  });
}

TEST(Power, ADiskStoppedFromOutsideIsStartedForARead) {
  with_sleeping_disks(roomy(), {.read_ahead = false}, [](Cluster& cluster, Drive& drive) {
    ASSERT_OK(cluster.read(0, {0, 512}));
    drive.stopped = true;
    EXPECT_OK(cluster.read(0, {MiB, MiB + 512}));
  });
}

TEST(Power, ReadAheadSparesTheNextWakeAndTheStandbyLearnsWhatIsHot) {
  Cluster::Options options = roomy();
  options.paired = true;
  with_sleeping_disks(options, {}, [](Cluster& cluster, Drive&) {
    ASSERT_OK(cluster.read(0, {8 * MiB, 8 * MiB + 512}));
    cluster.runtime.sleep(10min);
    ASSERT_OK(cluster.read(0, {8 * MiB + 900 * KiB, 9 * MiB}));
    EXPECT_EQ(power_report(cluster).spin_ups, 1U);
    EXPECT_EQ(power_report(cluster, 1).spin_ups, 0U) << "hints are no reason to wake";

    ASSERT_OK(cluster.engine(1).admin().wake_disks());
    cluster.runtime.sleep(10min);
    cluster.kill(0);
    ASSERT_OK(cluster.await_active(false));
    ASSERT_OK(cluster.read(1, {8 * MiB, 9 * MiB}));
    EXPECT_EQ(cluster.engine(1).status().volumes().find(0)->read_from_disk.total(), 0U);
  });
}

TEST(Power, ANodeThatHandsOverDuringItsLastWriteBackLeavesASharedDiskSpinning) {
  std::map<const Runtime*, Drive> drives;
  Cluster::Options options = roomy();
  options.paired = options.shared_disks = true;
  options.hdd_latency = 100ms;
  options.make_spindle = [&](Runtime& runtime) {
    return std::make_shared<Spindle>(runtime,
                                     std::make_unique<FakeDriver>(drives[&runtime].stopped),
                                     SleepSettings{.read_ahead = false});
  };
  with_cluster(options, [&](Cluster& cluster) {
    ASSERT_OK(cluster.engine().admin().wake_disks());
    ASSERT_OK(write_random(cluster, {0, 4 * MiB}));
    const auto sleeper = cluster.runtime.spawn("sleeper", [&] {
      EXPECT_FAILS(cluster.engine().admin().sleep_disks(), "only the active node");
    });
    cluster.runtime.sleep(1s);
    ASSERT_OK(cluster.call(0, [](Cluster::Life& life) { return life.pair->switchover(); }));
    cluster.runtime.sleep(5s);
    EXPECT_FALSE(drives[cluster.machine(0).life->process.get()].stopped);
  });
}

TEST(Power, WriteBackThatFillsTheLogHasItCompacted) {
  std::array<bool, 2> stopped{};
  Cluster::Options options = roomy();
  options.volume_bytes = {16 * MiB, MiB};
  options.make_spindle = [&, made = size_t{0}](Runtime& runtime) mutable {
    return std::make_shared<Spindle>(runtime, std::make_unique<FakeDriver>(stopped.at(made++ % 2)),
                                     SleepSettings{.read_ahead = false});
  };
  with_cluster(options, [](Cluster& cluster) {
    const Log& log = cluster.engine().components().store->log;
    ASSERT_OK(cluster.read(0, {0, 4 * MiB}));
    cluster.runtime.sleep(1s);
    ASSERT_OK(cluster.engine().admin().sleep_disks());
    // The other disk stays asleep, so this write keeps the log's tail from moving.
    ASSERT_OK(write_random(cluster, Range::sized(cluster.volume(1).begin, 100)));
    // Write-back makes whole blocks of these writes, and relocates the blocks.
    for (uint64_t at = 0; log.fullness() < Log::kCompactAbove - 0.05; at += 8 * KiB) {
      ASSERT_OK(write_random(cluster, Range::sized(at, 512)));
      if (at % (64 * KiB) == 0) ASSERT_OK(cluster.flush(0));
    }
    cluster.runtime.sleep(1s);
    ASSERT_OK(cluster.read(0, {8 * MiB, 8 * MiB + 4 * KiB}));
    cluster.runtime.sleep(1min);
    EXPECT_EQ(cluster.engine().components().store->dirty_bytes(0), 0U);
    EXPECT_LE(log.fullness(), Log::kCompactAbove);
  });
}

}  // namespace
}  // namespace dormouse::testing
