// Batching, in virtual time, where one slow processor and a quick link are the whole machine.
#include "replication/mirror/gatherer.h"

#include "tests/unit/harness.h"

namespace dormouse::testing {
namespace {

struct Traffic {
  double writes_a_batch;
  Duration time_a_write;
};

Traffic mirror_with(size_t writers) {
  constexpr uint64_t kWrites = 4000;
  Traffic traffic{};
  Scheduler(1).run(1h, [&](Runtime& runtime) {
    Gatherer gatherer(runtime);
    uint64_t last = 0;
    uint64_t sent = 0;
    uint64_t batches = 0;
    GroupCommit stream(runtime, 0, [&]() -> Result<uint64_t> {
      gatherer.await_batch(sent);
      const Instant began = runtime.now();
      sent = last;
      runtime.sleep(1500us);
      gatherer.note_round_trip(began, sent);
      ++batches;
      return sent;
    });
    IoLock processor(runtime);
    const Instant began = runtime.now();
    run_threads(runtime, writers, [&](size_t) {
      for (uint64_t count = 0; count < kWrites / writers; ++count) {
        IoGuard busy(processor);
        runtime.sleep(1ms);
        busy.unlock();
        const uint64_t own = ++last;
        gatherer.note_arrival(own);
        EXPECT_OK(stream.reach(own));
      }
    });
    traffic = {static_cast<double>(kWrites) / static_cast<double>(batches),
               (runtime.now() - began) / kWrites};
  });
  return traffic;
}

// Without gathering it would be 1.5, which is more than one work request a write.
TEST(Gatherer, ACrowdSharesBatchesAndLosesNoTime) {
  const Traffic crowd = mirror_with(32);
  EXPECT_GE(crowd.writes_a_batch, 4);
  EXPECT_LT(crowd.time_a_write, 1020us);
}

TEST(Gatherer, ALoneWriterNeverWaitsAndTwoHardlyDo) {
  EXPECT_LT(mirror_with(1).time_a_write, 2520us);
  EXPECT_LT(mirror_with(2).time_a_write, 1800us);
}

}  // namespace
}  // namespace dormouse::testing
