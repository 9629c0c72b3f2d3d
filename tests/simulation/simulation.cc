// Runs the real role, replication and cache code through seeded faults and chores, then heals
// everything and demands that the nodes converge with no write lost and never two writers.
//
// usage: dormouse-simulation [SEEDS [FIRST [mutant]]]
//
// One seed alone prints its whole story. A mutant must be caught doing harm, so for it a pair that
// merely does not recover passes; and it gets no shared disk, on which it may spin.
#include <malloc.h>
#include <unistd.h>

#include <csignal>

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
  return options;
}

class Saboteur {
 public:
  explicit Saboteur(Cluster& cluster) : cluster_(cluster), random_(cluster.random()) {}

  void strike() {
    // Half the faults wait for a write or a message, and so land in the middle of something.
    if (chance(random_, 50)) return fault();
    const auto count_down = [this, left = std::make_shared<uint64_t>(pick(random_, 1, 25))] {
      if (armed_ && --*left == 0) {
        armed_ = false;
        fault();
      }
    };
    armed_ = true;
    cluster_.on_device_change = [count_down](size_t) { count_down(); };
    cluster_.network.on_send = count_down;
  }

  // What an operator may be doing meanwhile.
  void do_a_chore() {
    const size_t node = random_() % cluster_.size();
    const uint64_t kind = random_() % 4;
    const auto mode = static_cast<WriteMode>(chance(random_, 50) ? 0 : pick(random_, 1, 3));
    const auto volume = static_cast<VolumeId>(random_() % cluster_.options.volume_bytes.size());
    cluster_.note(fmt::format("chore {} on node {}", kind, node));
    const auto chore = [=](Cluster::Life& life) {
      if (kind == 0) return life.pair->drain();
      if (kind == 1) return life.engine->sleep_disks();
      if (kind == 2) return life.engine->wake_disks();
      life.engine->volumes().numbered(volume).mode = mode;
      return Status();
    };
    in_background([=, this] { return cluster_.call(node, chore); });
  }

  void heal(bool everything) {
    const auto now = [&] { return everything || chance(random_, 45); };
    armed_ &= !everything;
    for (size_t node = 0; node < cluster_.size(); ++node) {
      if (now()) cluster_.machine(node).ssd->faults.set({});
      // As a service manager would, after a start that lacked space.
      const auto& life = cluster_.machine(node).life;
      if (life && life->started && life->started->is(Fault::no_space)) cluster_.kill(node);
      if (now()) cluster_.set_paused(node, false);
      if (now()) cluster_.network.mute(node, false);
      if (now()) cluster_.network.bar_dialing(node, false);
      if (now()) cluster_.etcd.reachable.at(node) = true;
      if (now()) cluster_.boot(node);
    }
    if (now()) cluster_.etcd.unreliable = false;
    if (now()) cluster_.fence_works = true;
    if (everything) operators_.clear();
  }

 private:
  void in_background(std::function<Status()> command) {
    operators_.push_back(cluster_.runtime.spawn(
        "operator", [command = std::move(command)] { std::ignore = command(); }));
  }

  void cut_power(size_t node) {
    // With flush = "mirror" nothing is promised once both memories are gone.
    cluster_.options.flush_to_media ? cluster_.cut_power(node) : cluster_.kill(node);
  }

  void fault() {
    const size_t node = random_() % cluster_.size();
    const size_t other = cluster_.size() - 1 - node;
    const uint64_t kind = random_() % 16;
    cluster_.note(fmt::format("fault {} on node {}", kind, node));
    switch (kind) {
      case 0:
      case 1:
        return cluster_.kill(node);
      case 2:
        return cut_power(node);
      case 3:
        cut_power(node);
        return cut_power(other);
      case 4:
        return cluster_.set_paused(node, true);
      case 5:
        return cluster_.network.mute(node, true);
      case 6:  // cut off from everything
        cluster_.etcd.reachable.at(node) = false;
        [[fallthrough]];
      case 7:
        cluster_.network.mute(0, true);
        return cluster_.network.mute(1, true);
      case 8:
        return cluster_.network.bar_dialing(node, true);
      case 9:
        cluster_.etcd.reachable = {chance(random_, 30), chance(random_, 30)};
        return cluster_.network.reset_one_connection(random_);
      case 10:
        cluster_.etcd.unreliable = true;
        cluster_.fence_works = false;
        [[fallthrough]];
      case 11:
        return cluster_.network.reset_one_connection(random_);
      case 12:
        return in_background([this, node] {
          return cluster_.call(node, [](Cluster::Life& life) { return life.pair->switchover(); });
        });
      case 13:
        return cluster_.machine(node).ssd->faults.set([](Medium::Access access, Range) {
          return access == Medium::Access::write ? fail(Fault::no_space, "full") : Status();
        });
      case 14:
        in_background([this, other] { return cluster_.stop(other); });
        [[fallthrough]];
      default:
        return in_background([this, node] { return cluster_.stop(node); });
    }
  }

  Cluster& cluster_;
  Random& random_;
  bool armed_ = false;
  std::vector<std::unique_ptr<Thread>> operators_;
};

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
    cluster.set_up();
    Saboteur saboteur(cluster);
    Workload workload(cluster, 3, std::chrono::milliseconds(chance(random, 15) ? 15 : 80));
    const auto let_time_pass = [&] {
      runtime.sleep(std::chrono::milliseconds(pick(random, 0, chance(random, 40) ? 100 : 2500)));
    };
    for (uint64_t round = pick(random, 2, 7); round > 0 && workload.verdict().ok(); --round) {
      if (chance(random, 50)) saboteur.do_a_chore();
      saboteur.strike();
      let_time_pass();
      if (chance(random, 70)) saboteur.heal(false);
      if (chance(random, 50)) let_time_pass();
    }
    cluster.note("heal");
    // A fence or a stop that was under way may still take a node down.
    const auto recover = [&] {
      Status recovered;
      for (int attempt = 0; attempt < 60 && (attempt == 0 || !recovered.ok()); ++attempt) {
        saboteur.heal(true);
        recovered = cluster.await_active(options.paired, 1s).status();
      }
      return recovered;
    };
    outcome.status = recover();
    if (!outcome.status.ok()) cluster.kill(0), cluster.kill(1);
    workload.stop();
    // Timeouts that began before the healing, and claims that etcd grants late, still end sessions.
    if (outcome.status.ok())
      runtime.sleep(std::max<Duration>(cluster.etcd.time_until_quiet(), 1300ms));
    // So may a full SSD, and the takeover's fence then leaves a node to be switched on again.
    if (outcome.status.ok() && options.shared_disks) outcome.status = recover();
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
