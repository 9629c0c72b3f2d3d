// Runs the real role, replication and cache code through seeded faults and chores, then heals
// everything and demands that the nodes converge with no write lost and never two writers.
//
// usage: dormouse-simulation [SEEDS [FIRST [mutant]]]
//
// A run of one seed prints every event. A mutant is a build with one safeguard removed, and must be
// caught doing harm. With `mutant`, a pair that merely fails to recover therefore passes, and no
// run has shared disks, on which a mutant may spin for ever.
#include <malloc.h>
#include <unistd.h>

#include <csignal>

#include "tests/simulation/saboteur.h"
#include "tests/support/fake_driver.h"
#include "tests/support/workload.h"

namespace dormouse::testing {
namespace {

Cluster::Options choose_options(Random& random, bool verbose, bool mutant) {
  Cluster::Options options{.paired = chance(random, 85),
                           .etcd = chance(random, 80),
                           .shared_disks = chance(random, 20) && !mutant,
                           .flush_to_media = chance(random, 90),
                           .verbose = verbose};
  if (chance(random, 20)) options.mode = static_cast<WriteMode>(pick(random, 1, 3));
  if (!options.paired) options.shared_disks = false, options.flush_to_media = true;
  if (chance(random, 50)) {
    const SleepSettings restless{.kind = SleepSettings::Kind::fixed, .idle = 100ms};
    options.make_spindle = [restless,
                            motors = std::make_shared<std::deque<bool>>()](Runtime& host) {
      return std::make_shared<Spindle>(host, std::make_unique<FakeDriver>(motors->emplace_back()),
                                       restless);
    };
  }
  options.format.block_bytes = std::array{512U, 4096U, 4096U, 16384U}.at(random() % 4);
  options.ssd_latency = std::chrono::microseconds(chance(random, 70) ? 200 : 8000);
  if (chance(random, 50)) options.generation_interval = 1s;
  options.io_timeout = 1s;
  return options;
}

struct Outcome {
  Status status;
  uint64_t writes = 0;
  uint64_t epochs = 0;
  uint64_t last_random = 0;
};

Outcome simulate(uint64_t seed, bool verbose, bool mutant) {
  Scheduler scheduler(seed);
  Outcome outcome;
  scheduler.run(1h, [&](Runtime& runtime) {
    Random& random = scheduler.random();
    Cluster cluster(scheduler, runtime, choose_options(random, verbose, mutant));
    const Cluster::Options& options = cluster.options;
    cluster.note(fmt::format("paired {}, etcd {}, shared {}, flush to media {}, {}", options.paired,
                             options.etcd, options.shared_disks, options.flush_to_media,
                             name_of(options.mode)));
    cluster.etcd.split = chance(random, 5);
    // Only over a quick link does a node poll for acknowledgements.
    if (chance(random, 40)) cluster.network.longest_delay = 100us;
    cluster.set_up();
    Saboteur saboteur(cluster);
    Workload workload(cluster, 3, std::chrono::milliseconds(chance(random, 15) ? 15 : 80));
    const auto let_time_pass = [&] {
      runtime.sleep(std::chrono::milliseconds(pick(random, 0, chance(random, 40) ? 100 : 2500)));
    };
    for (uint64_t round = pick(random, 2, 7); round > 0 && workload.verdict().ok(); --round) {
      if (chance(random, 50)) saboteur.do_a_chore();
      chance(random, 12) ? saboteur.travel_in_time() : saboteur.strike();
      let_time_pass();
      if (chance(random, 70)) saboteur.heal(false);
      if (chance(random, 50)) let_time_pass();
    }
    cluster.note("heal");
    outcome.status = saboteur.recover();
    if (!outcome.status.ok()) cluster.kill(0), cluster.kill(1);
    workload.stop();
    // Timeouts that began before the healing, and claims that etcd grants late, still end sessions.
    if (outcome.status.ok())
      runtime.sleep(std::max<Duration>(cluster.etcd.time_until_quiet(), 1300ms));
    // A full SSD may end a session too. The takeover's fence then switches a node off, and that
    // node must be started again.
    if (outcome.status.ok() && options.shared_disks) outcome.status = saboteur.recover();
    // A disk that has come back is tried again only after a while.
    if (outcome.status.ok() && cluster.disks_have_failed) outcome.status = saboteur.await_disks();
    if (!workload.verdict().ok()) outcome.status = workload.verdict();
    if (!cluster.split_brain().ok()) outcome.status = cluster.split_brain();
    if (outcome.status.ok()) outcome.status = cluster.check_everything();
    outcome.writes = workload.acknowledged_writes();
    outcome.epochs = cluster.status(0).value_or(PairStatus()).epoch;
    cluster.on_device_change = {};
    cluster.network.on_send = {};
  });
  outcome.last_random = scheduler.random()();
  return outcome;
}

std::array<char, 64> last_words;

int run(uint64_t count, uint64_t first, bool mutant) {
  std::signal(SIGABRT, [](int) {
    std::ignore = write(STDERR_FILENO, last_words.data(), std::strlen(last_words.data()));
  });
  // Code that spins never lets virtual time pass.
  std::signal(SIGALRM, [](int) { std::abort(); });
  Outcome total;
  for (uint64_t seed = first; seed < first + count; ++seed) {
    std::snprintf(last_words.data(), last_words.size(), "seed %s FAILED\n",
                  std::to_string(seed).c_str());
    alarm(60);
    Outcome outcome = simulate(seed, count == 1, mutant);
    if (mutant && outcome.status.is(Fault::timeout)) continue;
    if (outcome.status.ok() && seed % 50 == 0 &&
        simulate(seed, false, mutant).last_random != outcome.last_random) {
      outcome.status = fail(Fault::invalid, "the run does not repeat");
    }
    if (!outcome.status.ok()) {
      fmt::print("seed {0} FAILED: {1}\nrepeat it with: dormouse-simulation 1 {0}\n", seed,
                 outcome.status.message());
      return 1;
    }
    total.writes += outcome.writes;
    total.epochs += outcome.epochs;
  }
  fmt::print("{} seeds passed: {} acknowledged writes, {} epochs\n", count, total.writes,
             total.epochs);
  return total.writes > 0 ? 0 : 1;
}

}  // namespace
}  // namespace dormouse::testing

int main(int argc, char** argv) {
  // Fibers' stacks come and go too fast to be mapped each time.
  mallopt(M_MMAP_THRESHOLD, 32 << 20);
  mallopt(M_TRIM_THRESHOLD, 1 << 30);
  std::setvbuf(stdout, nullptr, _IOLBF, 0);
  return dormouse::testing::run(argc > 1 ? std::strtoull(argv[1], nullptr, 10) : 500,
                                argc > 2 ? std::strtoull(argv[2], nullptr, 10) : 1, argc > 3);
}
