// The data structures, each against a naive model.
#include <bitset>

#include "tests/unit/harness.h"

namespace dormouse::testing {
namespace {

constexpr uint64_t kSpace = 256;

Range random_range(Random& random) {
  const uint64_t begin = random() % kSpace;
  return {begin, std::min(kSpace, begin + pick(random, 1, 24))};
}

TEST(RangeSet, MatchesABitmap) {
  Random random(1);
  RangeSet set;
  std::bitset<kSpace> model;
  for (int step = 0; step < 5000; ++step) {
    const Range range = random_range(random);
    const bool add = chance(random, 50);
    add ? set.add(range) : set.remove(range);
    for (Address at = range.begin; at < range.end; ++at) model[at] = add;
    Ranges present;
    Ranges absent;
    for (Address at = 0; at < kSpace; ++at)
      append_range(model[at] ? present : absent, {at, at + 1});
    ASSERT_EQ(set.within(), present);
    ASSERT_EQ(set.gaps({0, kSpace}), absent);
    ASSERT_EQ(set.bytes(), model.count());
    ASSERT_EQ(set.run_count(), present.size());
  }
}

TEST(RangeSet, CoarseningKeepsEveryAddress) {
  Random random(2);
  RangeSet set;
  Ranges added;
  for (int i = 0; i < 5000; ++i)
    added.push_back(Range::sized(address_of(static_cast<VolumeId>(i % 3), random() % TiB), 100));
  set.add(added);
  set.coarsen(500);
  EXPECT_LE(set.run_count(), 500U);
  for (const Range range : added) ASSERT_TRUE(set.gaps(range).empty());
}

TEST(ExtentMap, MatchesAnArray) {
  Random random(3);
  ExtentMap<int> map;
  std::array<int, kSpace> model{};
  for (int step = 1; step < 5000; ++step) {
    const Range range = random_range(random);
    const bool assign = chance(random, 60);
    const auto odd = [](int value) { return value % 2 == 1; };
    assign ? map.assign(range, step) : map.erase_if(range, odd);
    for (Address at = range.begin; at < range.end; ++at)
      model.at(at) = assign ? step : odd(model.at(at)) ? 0 : model.at(at);
    std::array<int, kSpace> found{};
    const Ranges gaps = map.overlay({{0, kSpace}}, [&](Range part, int value) {
      std::fill_n(&found.at(part.begin), part.size(), value);
    });
    ASSERT_EQ(found, model);
    ASSERT_EQ(map.bytes(0) + total_bytes(gaps), kSpace);
  }
}

TEST(RadixTree, MatchesAMapAndCollapsesChains) {
  Random random(4);
  RadixTree tree;
  std::array<Page, 2> pages;
  std::map<uint64_t, Page*> model;
  for (int step = 0; step < 20000; ++step) {
    const uint64_t key = (random() % 8) << (random() % 31) | random() % 3;
    if (chance(random, 50)) {
      tree.insert(key, model[key] = &pages.at(random() % 2));
    } else {
      tree.erase(key, pages.data());
      if (model.contains(key) && model[key] == pages.data()) model.erase(key);
    }
    ASSERT_EQ(tree.find(key), model.contains(key) ? model[key] : nullptr);
    ASSERT_LE(tree.node_count(), 2 * model.size() + 1);
    tree.reclaim();
  }
  EXPECT_EQ(tree.entries(0, UINT64_MAX),
            (std::vector<std::pair<uint64_t, Page*>>(model.begin(), model.end())));
  for (const auto& [key, page] : model) tree.erase(key, page);
  EXPECT_EQ(tree.node_count(), 1U);
}

TEST(RadixTree, ALookupChecksThatTheNodeCoversItsKey) {
  RadixTree tree;
  Page page;
  tree.insert(5, &page);
  EXPECT_EQ(tree.node_count(), 2U);
  EXPECT_EQ(tree.find(5 + 64 * 64), nullptr);
}

TEST(PageCache, AScanLeavesTheWorkingSetAlone) {
  Scheduler scheduler(1);
  scheduler.run(1h, [](Runtime& runtime) {
    auto cache = std::move(*PageCache::create(runtime, 1000 * kPageBytes));
    cache->start();
    const Buffer data = Buffer::zeroed(kPageBytes);
    const auto use = [&](uint64_t page) {
      const bool hit = cache->read(Range::sized(page * kPageBytes, kPageBytes), data.span());
      if (!hit) cache->fill(page * kPageBytes, data.span());
      runtime.sleep(1us);
      return hit;
    };
    for (uint64_t i = 0; i < 1500; ++i) use(i % 500);
    for (uint64_t page = 10000; page < 30000; ++page) use(page);
    int hits = 0;
    for (uint64_t page = 0; page < 500; ++page) hits += use(page) ? 1 : 0;
    EXPECT_EQ(hits, 500);
    EXPECT_FALSE(use(10000));
    EXPECT_TRUE(use(29999));
  });
}

TEST(WriteRing, RecoversExactlyTheRecordsThatWereNotLogged) {
  const auto runtime = quiet_runtime();
  const Buffer memory = Buffer::zeroed(kMinRingBytes);
  Random random(5);
  std::vector<std::string> payloads{""};
  WriteRing ring(*runtime, memory.span());
  ring.reset(7, 0);
  for (uint64_t sequence = 1; sequence <= 2000; ++sequence) {
    payloads.push_back(random_bytes(random, pick(random, 1, 40 * KiB)));
    ASSERT_OK(ring.append(RecordKind::data, {0, payloads.back().size()},
                          text_bytes(payloads.back()),
                          [] { return fail(Fault::no_space, "full"); }));
    const uint64_t logged = sequence - std::min<uint64_t>(sequence, 5);
    ring.release_logged(logged);

    WriteRing again(*runtime, memory.span());
    ASSERT_TRUE(again.recover(7, logged));
    ASSERT_EQ(again.last_sequence(), sequence);
    ASSERT_TRUE(
        same_bytes(again.batch_after(logged, 1, MiB).payload, text_bytes(payloads[logged + 1])));
  }
  EXPECT_FALSE(WriteRing(*runtime, memory.span()).recover(8, 1999)) << "another ring";
  EXPECT_FALSE(WriteRing(*runtime, memory.span()).recover(7, 1900))
      << "the log lacks records that the ring let go of";
}

TEST(GroupCommit, ClosingBetweenRoundsReleasesEveryWaiter) {
  for (uint64_t seed = 0; seed < 20; ++seed) {
    Scheduler(seed).run(1min, [](Runtime& runtime) {
      GroupCommit commit(runtime, 0, [&]() -> Result<uint64_t> {
        runtime.sleep(1s);
        return uint64_t{1};
      });
      int refused = 0;
      run_threads(runtime, 4, [&](size_t thread) {
        if (thread > 0) runtime.sleep(1ms);
        refused += commit.reach(thread + 1).ok() ? 0 : 1;
        if (thread == 0) commit.close(stopped());
      });
      EXPECT_EQ(refused, 3);
    });
  }
}

TEST(EvictionPolicy, WaitsForQuietUntilTheHighMark) {
  EvictionPolicy policy(1600);
  ASSERT_EQ(policy.floor(), 100U);
  EXPECT_EQ(policy.decide(100, 1000, true), EvictionState::normal);
  EXPECT_EQ(policy.decide(99, 1000, false), EvictionState::waiting);
  EXPECT_EQ(policy.decide(99, 1000, true), EvictionState::writing_back);
  EXPECT_EQ(policy.decide(99, 1000, false), EvictionState::waiting);
  EXPECT_EQ(policy.decide(99, 1401, false), EvictionState::writing_back);
  EXPECT_EQ(policy.decide(150, 1350, false), EvictionState::writing_back);
  EXPECT_EQ(policy.decide(150, 1300, false), EvictionState::normal);
}

TEST(SetTable, MappingStateStaysUnderHalfAByteABlockWithLargeSets) {
  const Geometry geometry = *Geometry::plan(100 * GiB, 4 * KiB, MiB, 0);
  const uint64_t blocks = geometry.set_count * geometry.blocks_per_set();
  EXPECT_LE(SetTable::memory_bytes(geometry) - blocks * sizeof(uint32_t), blocks / 2);
  EXPECT_LE(geometry.total_bytes(), 100 * GiB);
  EXPECT_GT(geometry.total_bytes() + 2 * MiB, 100 * GiB);
}

TEST(Checksum, IsCrc32cOverTheSaltAndTheBytes) {
  // The standard check value, with the first eight of its nine digits given as the salt.
  EXPECT_EQ(checksum(text_bytes("9"), load<uint64_t>(text_bytes("12345678"))), 0xE3069283U);
}

}  // namespace
}  // namespace dormouse::testing
