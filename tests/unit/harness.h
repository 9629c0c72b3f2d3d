#pragma once

#include <gtest/gtest.h>

#include "tests/support/workload.h"

#define EXPECT_OK(expression) EXPECT_EQ((expression).status().message(), "")
#define ASSERT_OK(expression) ASSERT_EQ((expression).status().message(), "")
#define EXPECT_FAILS(expression, text) \
  EXPECT_PRED_FORMAT2(::testing::IsSubstring, text, (expression).status().message())

namespace dormouse::testing {

// Runs `body` in virtual time, on a cluster that has not been set up.
inline void simulate(const Cluster::Options& options, const std::function<void(Cluster&)>& body,
                     uint64_t seed = 1) {
  Scheduler scheduler(seed);
  scheduler.run(24h * 30, [&](Runtime& runtime) {
    Cluster cluster(scheduler, runtime, options);
    body(cluster);
  });
}

// The same, once it is serving.
inline void with_cluster(const Cluster::Options& options, const std::function<void(Cluster&)>& body,
                         uint64_t seed = 1) {
  simulate(
      options,
      [&](Cluster& cluster) {
        cluster.set_up();
        body(cluster);
      },
      seed);
}

inline Status write_random(Cluster& cluster, Range range, size_t node = 0) {
  return cluster.write(node, range, text_bytes(random_bytes(cluster.random(), range.size())));
}

// A node with room to spare: a 16 MiB cache with a 2 MiB log and 64 KiB sets.
inline Cluster::Options roomy(uint64_t volume_bytes = 64 * MiB) {
  return {.volume_bytes = {volume_bytes},
          .format = {.size_bytes = 16 * MiB, .set_bytes = 64 * KiB, .log_bytes = 2 * MiB}};
}

inline Medium::Hook failing(Medium::Access failed, Range where = {0, UINT64_MAX},
                            Fault fault = Fault::io) {
  return [=](Medium::Access access, Range range) {
    const bool hit = access == failed && (access == Medium::Access::flush || range.overlaps(where));
    return hit ? Status(fault, "injected failure") : Status();
  };
}

// Where on a medium these bytes are.
inline std::vector<uint64_t> find_on(const Medium& medium, const std::string& needle) {
  const std::string haystack = medium.peek({0, medium.info.size_bytes});
  std::vector<uint64_t> places;
  for (size_t at = haystack.find(needle); at != std::string::npos;
       at = haystack.find(needle, at + 1))
    places.push_back(at);
  return places;
}

inline std::unique_ptr<Runtime> quiet_runtime() {
  return make_system_runtime([](Severity, const std::string&) {});
}

inline void run_threads(Runtime& runtime, size_t count, const std::function<void(size_t)>& body) {
  std::vector<std::unique_ptr<Thread>> threads;
  for (size_t i = 0; i < count; ++i)
    threads.push_back(runtime.spawn("test", [&body, i] { body(i); }));
}

}  // namespace dormouse::testing
