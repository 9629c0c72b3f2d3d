// Reads that the SSD serves with no worker, and what may happen to their data while they are in
// flight.
#include <list>

#include "tests/support/completion.h"
#include "tests/unit/harness.h"

namespace dormouse::testing {
namespace {

enum class HitTier { log, set };

// A node whose SSD holds kCached in one tier, and whose DRAM and ring hold none of it.
class SsdBench {
 public:
  static constexpr Range kCached{MiB, MiB + 48 * KiB};
  static constexpr Range kPage{MiB + 8 * KiB, MiB + 12 * KiB};

  SsdBench(Cluster& cluster, HitTier tier)
      : data(random_bytes(cluster.random(), kCached.size())), cluster_(cluster) {
    CHECK(cluster.write(0, kCached, text_bytes(data), true).ok());
    if (tier == HitTier::set) CHECK(cluster.engine().admin().drain().ok());
    cluster.runtime.sleep(1s);
    CHECK(store().log.empty() == (tier == HitTier::set));
    forget_pages();
  }
  ~SsdBench() {
    release();
    for (Read& read : reads_) std::ignore = read.completion.wait();
  }
  SsdBench(const SsdBench&) = delete;
  SsdBench& operator=(const SsdBench&) = delete;

  Store& store() { return *cluster_.engine().components().store; }
  Medium& ssd() { return *cluster_.machine(0).ssd; }
  const Volume& volume() { return store().volumes.at(0); }
  void forget_pages() { cluster_.engine().components().pages->drop(kCached); }
  std::string expected(Range range) const {
    return data.substr(range.begin - kCached.begin, range.size());
  }

  struct Read {
    Read(Runtime& runtime, Range range) : buffer(range.size()), completion(runtime) {}
    // Waits for the read, and returns its data or its error.
    std::string result() {
      const Status outcome = completion.wait();
      if (!outcome.ok()) return outcome.message();
      return {reinterpret_cast<const char*>(buffer.span().data()), buffer.size()};
    }
    Buffer buffer;
    AwaitedCompletion completion;
  };
  Read& submit(Range range) {
    Pair& pair = *cluster_.machine(0).life->pair;
    GatedPort port = pair.port(*pair.gate().admit());
    Read& read = reads_.emplace_back(cluster_.runtime, range);
    const Instant before = cluster_.runtime.now();
    port.submit(IoRequest::read(range, read.buffer.span()), read.completion);
    port.unplug();
    EXPECT_EQ(cluster_.runtime.now(), before) << "submitting waited";
    return read;
  }

  // The SSD holds the next `count` reads, before it looks at their data, until release().
  void hold_reads(int count) {
    ssd().faults.set([this, count](Medium::Access access, Range offsets) {
      if (access != Medium::Access::read || held == count) return Status();
      ++held;
      held_offsets = offsets;
      while (!released_) cluster_.runtime.sleep(1ms);
      return Status();
    });
  }
  void release() {
    released_ = true;
    ssd().faults.set({});
  }
  Read& submit_and_hold(Range range) {
    hold_reads(1);
    Read& read = submit(range);
    cluster_.runtime.sleep(10ms);
    CHECK(held == 1 && ssd().started_reads == 1);
    return read;
  }

  std::string data;
  int held = 0;
  Range held_offsets;

 private:
  Cluster& cluster_;
  std::list<Read> reads_;
  bool released_ = false;
};

constexpr Range kHitPage = SsdBench::kPage;

class SsdHit : public ::testing::TestWithParam<HitTier> {
 protected:
  static void with_bench(const std::function<void(Cluster&, SsdBench&)>& body,
                         Cluster::Options options = roomy()) {
    options.memory_bytes = 8 * MiB;  // so that DRAM has a free page for every fill
    with_cluster(options, [&](Cluster& cluster) {
      SsdBench bench(cluster, GetParam());
      body(cluster, bench);
    });
  }
};

TEST_P(SsdHit, TakesOneStartedReadAndIsKeptInDram) {
  with_bench([](Cluster&, SsdBench& bench) {
    const Range unaligned{kHitPage.begin + 100, kHitPage.end + 5000};
    for (const Range range : {kHitPage, unaligned, SsdBench::kCached}) {
      bench.forget_pages();
      const uint64_t started = bench.ssd().started_reads;
      const uint64_t requests = bench.ssd().requests;
      const uint64_t from_ssd = bench.volume().read_from_ssd.total();
      EXPECT_EQ(bench.submit(range).result(), bench.expected(range));
      SsdBench::Read& again = bench.submit(range);
      EXPECT_TRUE(again.completion.done());
      EXPECT_EQ(again.result(), bench.expected(range));
      EXPECT_EQ(bench.ssd().started_reads, started + 1);
      EXPECT_EQ(bench.ssd().requests, requests + 1);
      EXPECT_EQ(bench.volume().read_from_ssd.total(), from_ssd + range.size());
    }
  });
}

TEST_P(SsdHit, ABlockMayBeLargerThanAPage) {
  Cluster::Options options = roomy();
  options.format.block_bytes = 16 * KiB;
  const auto body = [](Cluster&, SsdBench& bench) {
    EXPECT_EQ(bench.submit(kHitPage).result(), bench.expected(kHitPage));
    EXPECT_EQ(bench.ssd().started_reads, 1U);
  };
  with_bench(body, options);
}

TEST_P(SsdHit, MoreAreInFlightThanThereAreWorkers) {
  with_bench([](Cluster& cluster, SsdBench& bench) {
    bench.hold_reads(200);
    std::vector<SsdBench::Read*> reads(200);
    for (SsdBench::Read*& read : reads) read = &bench.submit(kHitPage);
    cluster.runtime.sleep(1s);
    EXPECT_EQ(bench.held, 200);
    bench.release();
    for (SsdBench::Read* read : reads) EXPECT_EQ(read->result(), bench.expected(kHitPage));
  });
}

TEST_P(SsdHit, AWorkerReadsIfTheDeviceCannotStartReads) {
  with_bench([](Cluster&, SsdBench& bench) {
    bench.ssd().can_start_reads = false;
    EXPECT_EQ(bench.submit(kHitPage).result(), bench.expected(kHitPage));
    EXPECT_EQ(bench.volume().read_from_ssd.total(), kHitPage.size());
  });
}

TEST_P(SsdHit, NewerBytesInAHigherTierAreNeverMissed) {
  with_bench([](Cluster& cluster, SsdBench& bench) {
    ASSERT_OK(cluster.write(0, Range::sized(kHitPage.begin + 7, 3), text_bytes("new")));
    const std::string expected = bench.expected(kHitPage).replace(7, 3, "new");
    EXPECT_EQ(bench.submit(kHitPage).result(), expected) << "from the ring";
    cluster.runtime.sleep(1s);
    bench.forget_pages();
    EXPECT_EQ(bench.submit(kHitPage).result(), expected) << "from the log";
    EXPECT_EQ(bench.ssd().started_reads, 0U);
  });
}

TEST_P(SsdHit, AWriteDuringTheReadLeavesNoOldPageInDram) {
  with_bench([](Cluster& cluster, SsdBench& bench) {
    SsdBench::Read& read = bench.submit_and_hold(kHitPage);
    const auto writer = cluster.runtime.spawn(
        "writer", [&] { EXPECT_OK(write_random(cluster, Range::sized(kHitPage.begin, 100))); });
    cluster.runtime.sleep(1s);
    bench.release();
    EXPECT_EQ(read.result(), bench.expected(kHitPage));
    cluster.runtime.sleep(1s);
    EXPECT_OK(cluster.read(0, kHitPage));
  });
}

TEST_P(SsdHit, APlaceThatMayHaveBeenReusedIsNotTrustedEvenIfItsChecksumMatches) {
  with_bench([](Cluster& cluster, SsdBench& bench) {
    SsdBench::Read& read = bench.submit_and_hold(kHitPage);
    ASSERT_OK(cluster.engine().admin().drain());
    ASSERT_EQ(bench.store().sets.evict(10, 10), 1U);
    ASSERT_OK(bench.store().checkpoint());
    bench.release();
    EXPECT_EQ(read.result(), bench.expected(kHitPage));
    EXPECT_EQ(bench.volume().read_from_disk.total(), kHitPage.size());
  });
}

TEST_P(SsdHit, APlaceThatIsReusedDuringTheReadGivesNoForeignData) {
  with_bench([](Cluster& cluster, SsdBench& bench) {
    SsdBench::Read& read = bench.submit_and_hold(kHitPage);
    const std::string before = bench.ssd().peek(bench.held_offsets);
    for (const Range part : Pieces({8 * MiB, 48 * MiB}, 32 * KiB))
      ASSERT_OK(write_random(cluster, part));
    ASSERT_TRUE(bench.ssd().peek(bench.held_offsets) != before);
    bench.release();
    EXPECT_EQ(read.result(), bench.expected(kHitPage));
  });
}

// The log's data is dirty, whereas the hard disk has a copy of the set's.
TEST_P(SsdHit, DamageIsLeftToTheGeneralPath) {
  with_bench([](Cluster&, SsdBench& bench) {
    for (const uint64_t copy : find_on(bench.ssd(), bench.expected(kHitPage)))
      bench.ssd().flip_bit(copy);
    SsdBench::Read& read = bench.submit(kHitPage);
    if (GetParam() == HitTier::log) {
      EXPECT_TRUE(read.completion.wait().is(Fault::corrupt));
    } else {
      EXPECT_EQ(read.result(), bench.expected(kHitPage));
      EXPECT_EQ(bench.store().sets.usage().corrupt_clean_blocks, 1U);
    }
    EXPECT_EQ(bench.ssd().started_reads, 1U);
  });
}

TEST_P(SsdHit, AReadThatHangsShowsAsAStalledCache) {
  with_bench([](Cluster& cluster, SsdBench& bench) {
    SsdBench::Read& read = bench.submit_and_hold(kHitPage);
    EXPECT_OK(bench.store().device->progress());
    cluster.runtime.sleep(31s);
    EXPECT_FAILS(bench.store().device->progress(), "has not answered");
    bench.release();
    EXPECT_EQ(read.result(), bench.expected(kHitPage));
    EXPECT_OK(bench.store().device->progress());
  });
}

TEST_P(SsdHit, ANodeThatStopsServingDuringTheReadDoesNotAnswerIt) {
  with_bench([](Cluster& cluster, SsdBench& bench) {
    SsdBench::Read& read = bench.submit_and_hold(kHitPage);
    cluster.machine(0).life->pair->gate().suspend();
    bench.release();
    EXPECT_TRUE(read.completion.wait().is(Fault::not_serving));
  });
}

INSTANTIATE_TEST_SUITE_P(Tiers, SsdHit, ::testing::Values(HitTier::log, HitTier::set));

}  // namespace
}  // namespace dormouse::testing
