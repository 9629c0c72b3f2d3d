// The concurrent parts on real threads, for the sanitizers above all.
#include <numeric>
#include <thread>

#include "tests/support/completion.h"
#include "tests/unit/harness.h"

namespace dormouse::testing {
namespace {

TEST(Threads, RangeLocksExcludeOverlapsAndShareReads) {
  const auto runtime = quiet_runtime();
  RangeLock locks(*runtime);
  std::array<int, 200> cells{};  // one for each MiB, and deliberately not atomic
  std::atomic<int> added = 0;
  run_threads(*runtime, 6, [&](size_t thread) {
    Random random(thread);
    for (int i = 0; i < 2000; ++i) {
      const uint64_t first = random() % 120;
      const uint64_t count = pick(random, 1, chance(random, 5) ? 80 : 3);
      const auto guard = locks.exclude(Range::sized(first * MiB, count * MiB));
      for (uint64_t cell = first; cell < first + count; ++cell) ++cells.at(cell);
      added += static_cast<int>(count);
    }
  });
  EXPECT_EQ(std::accumulate(cells.begin(), cells.end(), 0), added);

  const auto reader = locks.share({0, 100});
  run_threads(*runtime, 1, [&](size_t) { const auto second = locks.share({50, 150}); });
  run_threads(*runtime, 1, [&](size_t) { const auto neighbour = locks.exclude({100, 200}); });
}

TEST(Threads, TreeLookupsNeverMissAKeyWhileItsNeighboursComeAndGo) {
  const auto runtime = quiet_runtime();
  RadixTree tree;
  std::array<Page, 2> pages;
  const auto key = [](Random& random) { return (random() % 4) << (6 * (random() % 5) + 6); };
  const std::array<uint64_t, 3> fixed{1, 4097, (1ULL << 24) + 1};
  for (const uint64_t each : fixed) tree.insert(each, pages.data());
  std::atomic<int> misses = 0;
  run_threads(*runtime, 5, [&](size_t thread) {
    Random random(thread);
    for (int i = 0; i < 100000; ++i) {
      if (thread == 0) {
        tree.erase(key(random), &pages[1]);
        tree.reclaim();
      } else if (thread < 3) {
        tree.insert(key(random), &pages[1]);
      } else if (tree.find(fixed.at(random() % 3)) != pages.data()) {
        ++misses;
      }
    }
  });
  EXPECT_EQ(misses, 0);
}

TEST(Threads, AHitNeverSeesHalfAWrite) {
  const auto runtime = quiet_runtime();
  auto cache = std::move(*PageCache::create(*runtime, 64 * kPageBytes));
  cache->start();
  std::atomic<int> hits = 0;
  std::atomic<int> torn = 0;
  std::atomic<bool> written = false;
  run_threads(*runtime, 4, [&](size_t thread) {
    Random random(thread);
    std::vector<uint64_t> words(kPageBytes / 8);
    for (uint64_t i = 0; thread == 0 ? i < 30000 || hits < 1000 : !written; ++i) {
      const Range page = Range::sized(random() % 100 * 999 * kPageBytes, kPageBytes);
      if (thread == 0) {
        std::fill(words.begin(), words.end(), page.begin + i % kPageBytes);
        cache->write(page, std::as_bytes(std::span(words)), true);
      } else if (cache->read(page, std::as_writable_bytes(std::span(words)))) {
        ++hits;
        if (words.front() != words.back() || round_down(words[0], kPageBytes) != page.begin) ++torn;
      }
    }
    written = true;
  });
  EXPECT_EQ(torn, 0);
}

// A node on real threads and real loopback sockets.
struct LiveNode {
  // Learns its port by listening on a free one; `peer` is filled in before either starts.
  class Loopback final : public Network {
   public:
    explicit Loopback(Runtime& runtime) : tcp_(make_tcp_network(runtime)), runtime_(runtime) {}
    Result<std::unique_ptr<Listener>> listen(const Endpoint& /*endpoint*/) override {
      for (;;) {
        port = static_cast<uint16_t>(20000 + runtime_.random() % 10000);
        if (auto listener = tcp_->listen({"127.0.0.1", port}); listener.ok()) return listener;
      }
    }
    Result<std::shared_ptr<Channel>> dial(const Endpoint& /*endpoint*/, Instant deadline) override {
      return tcp_->dial({"127.0.0.1", peer}, deadline);
    }
    uint16_t port = 0;
    uint16_t peer = 0;

   private:
    std::unique_ptr<Network> tcp_;
    Runtime& runtime_;
  };

  LiveNode(Runtime& runtime, const char* name, bool encrypt) : network(runtime) {
    const auto volumes = [&] {
      std::vector<VolumeSetup> setups;
      setups.push_back(
          {"v", disk.open(runtime), std::make_shared<Spindle>(runtime, nullptr, SleepSettings())});
      return setups;
    };
    CHECK(format_cache(runtime, ssd.open(runtime), ring.span(), volumes(), {.set_bytes = 16 * KiB})
              .ok());
    engine = std::move(*Engine::open(runtime, ssd.open(runtime), ring.span(), volumes(),
                                     {.memory_bytes = 2 * MiB}));
    const PairSettings settings{.node_name = name,
                                .paired = true,
                                .credentials = {"secret", encrypt},
                                .timeout = 20s,
                                .slow_timeout = 60s};
    pair = std::move(*Pair::open(
        {runtime, engine->replication(), network, rdma, nullptr, settings, {}}, [](bool) {}));
  }
  ~LiveNode() { engine->abort(); }

  Medium ssd{{"ssd", "", 4 * MiB, 512}};
  Medium disk{{"disk", "", 4 * MiB, 512, true}};
  Buffer ring = Buffer::zeroed(kMinRingBytes);
  Loopback network;
  NoRdma rdma;
  std::unique_ptr<Engine> engine;
  std::unique_ptr<Pair> pair;
};

class LivePair : public ::testing::TestWithParam<bool> {};

TEST_P(LivePair, ServesUnalignedLoadThroughDrainsVerifiesAndSwitchovers) {
  const auto runtime = quiet_runtime();
  std::array<LiveNode, 2> nodes{LiveNode(*runtime, "a", GetParam()),
                                LiveNode(*runtime, "b", false)};
  for (const size_t i : {0U, 1U}) nodes.at(i).network.peer = nodes.at(1 - i).network.port;
  for (LiveNode& node : nodes) {
    node.engine->start();
    node.pair->start();
  }
  ASSERT_OK(nodes[0].pair->promote({.initial = true}));

  constexpr size_t kClients = 4;
  constexpr uint64_t kStripe = 50'001;  // so that clients share pages
  std::string model(4 * MiB, '\0');
  std::atomic<bool> done = false;
  std::atomic<uint64_t> requests = 0;
  const auto send = [&](GatedPort port, const IoRequest& request) {
    return requests % 3 == 0 ? port.execute(request) : submit_and_wait(*runtime, port, request);
  };
  const auto on_active = [&](const IoRequest& request) {
    for (size_t node = 0;; node = 1 - node, std::this_thread::yield()) {
      Gate& gate = nodes.at(node).pair->gate();
      Result<Term> term = gate.admit();
      if (Status outcome =
              term.ok() ? send(nodes.at(node).pair->port(*term), request) : term.status();
          !outcome.is(Fault::not_serving))
        return outcome;
    }
  };
  const auto client = [&](size_t number) {
    for (Random random(number); !done; ++requests) {
      const Range stripe = Range::sized((random() % 20 * kClients + number) * kStripe, kStripe);
      const Range range =
          Range::sized(pick(random, stripe.begin, stripe.end - 1), pick(random, 1, 30000))
              .clip(stripe);
      const MutableBytes expected = writable_bytes(model).subspan(range.begin, range.size());
      std::string data = random_bytes(random, range.size());
      if (const uint64_t kind = random() % 10; kind < 4) {
        EXPECT_OK(on_active(IoRequest::read(range, writable_bytes(data))));
        EXPECT_TRUE(same_bytes(text_bytes(data), expected));
      } else if (kind < 5) {
        EXPECT_OK(on_active(IoRequest::zero(range, kMayUnmap, true)));
        fill_zero(expected);
      } else {
        EXPECT_OK(on_active(IoRequest::write(range, text_bytes(data), false)));
        copy_bytes(expected, text_bytes(data));
      }
    }
  };
  const auto await_in_sync = [](const Pair& pair) {
    while (pair.status().peer_state != PeerState::in_sync) std::this_thread::sleep_for(1ms);
  };
  run_threads(*runtime, kClients + 1, [&](size_t thread) {
    if (thread < kClients) return client(thread);
    for (size_t round = 0; round < 6; ++round) {
      Pair& active = *nodes.at(round % 2).pair;
      await_in_sync(active);
      for (const uint64_t target = requests + 500; requests < target;)
        std::this_thread::sleep_for(1ms);
      EXPECT_OK(active.drain());
      EXPECT_TRUE(active.verify({}, [](uint64_t) { return true; })->remaining.empty());
      EXPECT_OK(active.switchover());
    }
    done = true;
  });
  await_in_sync(*nodes[0].pair);
  ASSERT_OK(nodes[0].pair->drain());
  for (const LiveNode& node : nodes) EXPECT_TRUE(node.disk.peek({0, model.size()}) == model);
}

INSTANTIATE_TEST_SUITE_P(Threads, LivePair, ::testing::Bool());

}  // namespace
}  // namespace dormouse::testing
