#include "cache/base/worker_pool.h"

#include <numeric>

#include "tests/unit/harness.h"

namespace dormouse::testing {
namespace {

TEST(WorkerPool, LanesThatHangLeaveRoomForEveryOtherAndStayWithinTheBound) {
  Scheduler(1).run(1h, [](Runtime& runtime) {
    constexpr uint32_t kLanes = 6;
    bool hanging = true;
    std::array<size_t, kLanes> begun{};
    size_t finished = 0;
    {
      WorkerPool pool(runtime, "test", 64);
      for (uint32_t lane = 0; lane < kLanes; ++lane) {
        for (size_t job = 0; job < 200; ++job) {
          pool.run(lane, [&, lane, job] {
            EXPECT_EQ(begun.at(lane)++, job) << "jobs of a lane begin in order";
            while (hanging) runtime.sleep(1s);
            ++finished;
          });
        }
      }
      bool served = false;
      pool.run(kLanes, [&] { served = true; });
      runtime.sleep(10s);
      EXPECT_TRUE(served);
      EXPECT_EQ(begun, (std::array<size_t, kLanes>{56, 7, 1, 1, 1, 1}));
      hanging = false;
    }
    EXPECT_EQ(finished, 200 * kLanes) << "destruction runs what is still queued";
  });
}

TEST(WorkerPool, ALaneThatWasHeldBackGetsTheThreadsThatBecomeFree) {
  Scheduler(1).run(1h, [](Runtime& runtime) {
    size_t running = 0;
    size_t most_running = 0;
    WorkerPool pool(runtime, "test", 64);
    for (size_t job = 0; job < 56; ++job) pool.run(0, [&] { runtime.sleep(1s); });
    for (size_t job = 0; job < 200; ++job) {
      pool.run(1, [&] {
        most_running = std::max(most_running, ++running);
        runtime.sleep(10s);
        --running;
      });
    }
    runtime.sleep(1min);
    EXPECT_EQ(most_running, 56U);
  });
}

TEST(WorkerPool, AJobThatContinuesInAFullLaneRunsWhenThatHasRoom) {
  Scheduler(1).run(1h, [](Runtime& runtime) {
    size_t begun = 0;
    WorkerPool pool(runtime, "test", 64);
    for (size_t job = 0; job < 100; ++job) {
      pool.run(0, [&] {
        pool.continue_in(1, [&] {
          ++begun;
          runtime.sleep(10s);
        });
      });
    }
    runtime.sleep(1s);
    EXPECT_EQ(begun, 56U);
    runtime.sleep(10s);
    EXPECT_EQ(begun, 100U);
  });
}

}  // namespace
}  // namespace dormouse::testing
