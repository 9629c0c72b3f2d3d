// Requests that are submitted, not executed. Virtual time passes only while a thread waits, so a
// clock that has not moved shows that submit() did not.
#include <list>

#include "cache/base/polling.h"
#include "tests/support/completion.h"
#include "tests/unit/pair_harness.h"

namespace dormouse::testing {
namespace {

// One client with many requests in flight.
class Burst {
 public:
  Burst(Cluster& cluster, size_t node)
      : cluster_(cluster), port_(admit(*cluster.machine(node).life->pair)) {}
  ~Burst() {
    for (Entry& entry : entries_) std::ignore = entry.completion.wait();
  }
  Burst(const Burst&) = delete;
  Burst& operator=(const Burst&) = delete;

  AwaitedCompletion& write(Range range) {
    Entry& entry = entries_.emplace_back(cluster_, range);
    return submit(IoRequest::write(range, text_bytes(entry.data)), entry);
  }
  AwaitedCompletion& read(Range range) {
    Entry& entry = entries_.emplace_back(cluster_, range);
    return submit(IoRequest::read(range, writable_bytes(entry.data)), entry);
  }
  void write_pages(uint64_t first, uint64_t count) {
    for (uint64_t page = first; page < first + count; ++page)
      write(Range::sized(page * kPageBytes, kPageBytes));
    unplug();
  }
  void unplug() {
    const Instant before = cluster_.runtime.now();
    port_.unplug();
    EXPECT_EQ(cluster_.runtime.now(), before) << "unplug() waited";
  }
  void unplug_and_poll() {
    const Instant before = cluster_.runtime.now();
    port_.unplug_and_poll();
    EXPECT_LE(cluster_.runtime.now() - before, kPollLimit);
  }

  size_t completed() const {
    return static_cast<size_t>(std::ranges::count_if(
        entries_, [](const Entry& entry) { return entry.completion.done(); }));
  }
  // Waits for all, and counts those with this outcome.
  size_t count(const std::function<bool(const Status&)>& wanted) {
    return static_cast<size_t>(std::ranges::count_if(
        entries_, [&](Entry& entry) { return wanted(entry.completion.wait()); }));
  }
  bool is_on(size_t node) {
    return std::ranges::all_of(entries_, [&](const Entry& entry) {
      std::string found(entry.data.size(), '\0');
      const IoRequest read = IoRequest::read(entry.range, writable_bytes(found));
      return cluster_.engine(node).io().execute(read).ok() && found == entry.data;
    });
  }

 private:
  struct Entry {
    Entry(Cluster& cluster, Range where)
        : range(where),
          data(random_bytes(cluster.random(), where.size())),
          completion(cluster.runtime) {}
    Range range;
    std::string data;
    AwaitedCompletion completion;
  };

  static GatedPort admit(Pair& pair) { return pair.port(*pair.gate().admit()); }
  AwaitedCompletion& submit(const IoRequest& request, Entry& entry) {
    const Instant before = cluster_.runtime.now();
    port_.submit(request, entry.completion);
    EXPECT_EQ(cluster_.runtime.now(), before) << "submit() waited";
    return entry.completion;
  }

  Cluster& cluster_;
  GatedPort port_;
  std::list<Entry> entries_;
};

Cluster::Options roomy_pair(bool etcd = true) {
  Cluster::Options options = roomy();
  options.paired = true;
  options.etcd = etcd;
  return options;
}

TEST(Dispatcher, OnOneNodeWritesAndHitsCompleteWithinSubmit) {
  with_cluster(roomy(), [](Cluster& cluster) {
    Burst burst(cluster, 0);
    EXPECT_TRUE(burst.write({0, kPageBytes}).done());
    EXPECT_TRUE(burst.read({0, kPageBytes}).done());
    EXPECT_FALSE(burst.read({MiB, MiB + kPageBytes}).done());
    EXPECT_EQ(burst.count(&Status::ok), 3U);
    EXPECT_TRUE(burst.is_on(0));
  });
}

TEST(Dispatcher, MoreWritesThanTheRingHoldsAllArriveOnBothNodes) {
  with_cluster(roomy_pair(), [](Cluster& cluster) {
    Burst burst(cluster, 0);
    burst.write_pages(0, 1000);
    EXPECT_EQ(burst.count(&Status::ok), 1000U);
    EXPECT_TRUE(burst.is_on(0) && burst.is_on(1));
  });
}

TEST(Dispatcher, ABurstIsOneBatchAndSeveralAreInFlightButNoMoreThanTheWindow) {
  with_cluster(roomy_pair(), [](Cluster& cluster) {
    const MirrorCounters& counters = cluster.machine(0).life->pair->counters();
    const RecordStream& standbys = cluster.engine(1).replication().records;
    const uint64_t batches_before = counters.batches;
    const uint64_t records_before = standbys.last_sequence();
    Burst burst(cluster, 0);
    cluster.network.mute(1, true);
    for (uint64_t round = 0; round < 6; ++round) {
      for (uint64_t sector = 0; sector < 16; ++sector)
        burst.write(Range::sized((round * 16 + sector) * kPageBytes, 64));
      burst.unplug();
    }
    cluster.runtime.sleep(100ms);
    EXPECT_EQ(standbys.last_sequence() - records_before, kMaxBatchesInFlight * 16);
    EXPECT_EQ(burst.completed(), 0U) << "no acknowledgement has arrived";

    cluster.network.mute(1, false);
    EXPECT_EQ(burst.count(&Status::ok), 96U);
    EXPECT_EQ(counters.batches - batches_before, kMaxBatchesInFlight + 1);
  });
}

TEST(Dispatcher, WritesInFlightWaitForAnAbsentPeerAndCompleteWhenItHasThem) {
  with_cluster(roomy_pair(false), [](Cluster& cluster) {
    Burst burst(cluster, 0);
    cut_link(cluster);
    burst.write_pages(0, 80);
    cluster.runtime.sleep(1min);
    EXPECT_EQ(burst.completed(), 0U);
    cut_link(cluster, false);
    EXPECT_EQ(burst.count(&Status::ok), 80U);
    EXPECT_TRUE(burst.is_on(1));
  });
}

TEST(Dispatcher, WritesInFlightAreNeverAnsweredByANodeThatHasBeenReplaced) {
  with_cluster(roomy_pair(false), [](Cluster& cluster) {
    Burst burst(cluster, 0);
    cut_link(cluster);
    burst.write_pages(0, 80);
    ASSERT_OK(promote(cluster, 1, {.force = true}));
    cut_link(cluster, false);
    EXPECT_EQ(burst.count([](const Status& each) { return each.is(Fault::not_serving); }), 80U);
  });
}

// Makes enough lone writes for the mirror to learn how quick the link is.
void write_one_at_a_time(Cluster& cluster, Burst& burst, Duration longest_delay) {
  cluster.network.longest_delay = longest_delay;
  for (int i = 0; i < 50; ++i) {
    AwaitedCompletion& write = burst.write({0, 64});
    burst.unplug();
    ASSERT_OK(write.wait());
  }
  cluster.runtime.sleep(1ms);
}

TEST(Dispatcher, ALoneWriteIsPolledForOnlyOverAQuickLink) {
  with_cluster(roomy_pair(), [](Cluster& cluster) {
    Burst burst(cluster, 0);
    write_one_at_a_time(cluster, burst, 20us);
    const AwaitedCompletion& polled = burst.write({0, kPageBytes});
    burst.unplug_and_poll();
    EXPECT_TRUE(polled.done());

    write_one_at_a_time(cluster, burst, 5ms);
    const Instant before = cluster.runtime.now();
    const AwaitedCompletion& awaited = burst.write({0, kPageBytes});
    burst.unplug_and_poll();
    EXPECT_EQ(cluster.runtime.now(), before);
    EXPECT_FALSE(awaited.done());
  });
}

TEST(Dispatcher, AWriteThatPollingDidNotConfirmWaitsForThePeer) {
  for (const bool peer_takes_over : {false, true}) {
    with_cluster(roomy_pair(false), [&](Cluster& cluster) {
      Burst burst(cluster, 0);
      write_one_at_a_time(cluster, burst, 20us);
      cut_link(cluster);
      AwaitedCompletion& write = burst.write({0, kPageBytes});
      burst.unplug_and_poll();
      cluster.runtime.sleep(1min);
      EXPECT_FALSE(write.done());
      if (peer_takes_over) {
        ASSERT_OK(promote(cluster, 1, {.force = true}));
      }
      cut_link(cluster, false);
      const Status outcome = write.wait();
      EXPECT_TRUE(peer_takes_over ? outcome.is(Fault::not_serving) : outcome.ok());
    });
  }
}

TEST(Dispatcher, MissesThatComeTogetherAreAllKeptEvenIfTheyShareASet) {
  with_cluster(roomy(), [](Cluster& cluster) {
    Burst misses(cluster, 0);
    for (uint64_t page = 0; page < 400; page += 2)
      misses.read(Range::sized(page * kPageBytes, kPageBytes));
    EXPECT_EQ(misses.count(&Status::ok), 200U);
    cluster.runtime.sleep(1s);
    SetStore& sets = cluster.engine().components().store->sets;
    EXPECT_EQ(total_bytes(sets.blocks({0, 2 * MiB}, SetStore::Want::all)), 200 * kPageBytes);
    EXPECT_OK(cluster.check_everything());
  });
}

TEST(Dispatcher, AHitWaitsOnceTheLeaseHasRunOut) {
  with_cluster(roomy_pair(false), [](Cluster& cluster) {
    Burst burst(cluster, 0);
    burst.write_pages(0, 1);
    EXPECT_EQ(burst.count(&Status::ok), 1U);
    EXPECT_TRUE(burst.read({0, kPageBytes}).done());
    cut_link(cluster);
    cluster.runtime.sleep(5s);
    const AwaitedCompletion& late = burst.read({0, kPageBytes});
    cluster.runtime.sleep(5s);
    EXPECT_FALSE(late.done());
    cut_link(cluster, false);
  });
}

TEST(Dispatcher, MissesOnAHungDiskHoldUpNothingThatTheCacheCanServe) {
  with_cluster(roomy(), [](Cluster& cluster) {
    const Range on_ssd{32 * MiB, 33 * MiB};  // more than DRAM holds
    ASSERT_OK(write_random(cluster, on_ssd));
    ASSERT_OK(cluster.flush(0));
    cluster.fail_disk(0, 0, Cluster::DiskFault::hung);
    Burst misses(cluster, 0);
    for (uint64_t page = 0; page < 500; ++page)
      misses.read(Range::sized(page * 4 * kPageBytes, kPageBytes));

    Burst others(cluster, 0);
    for (const Range page : Pieces(on_ssd, kPageBytes)) others.read(page);
    others.write({40 * MiB, 41 * MiB});
    cluster.runtime.sleep(1s);
    EXPECT_EQ(others.completed(), 257U);
    EXPECT_EQ(misses.completed(), 0U);
    cluster.machine(0).disk_faults.clear();
    EXPECT_EQ(misses.count(&Status::ok) + others.count(&Status::ok), 757U);
  });
}

TEST(LocalIo, CompletesWhatIsQuickAtOnceAndTheRestOnAWorker) {
  with_cluster(roomy(), [](Cluster& cluster) {
    IoPort& port = cluster.engine().io();
    const std::string data = random_bytes(cluster.random(), kPageBytes);
    AwaitedCompletion plain(cluster.runtime);
    port.submit(IoRequest::write({0, kPageBytes}, text_bytes(data)), plain);
    EXPECT_TRUE(plain.done());
    EXPECT_FALSE(cluster.engine().replication().records.all_durable());

    AwaitedCompletion durable(cluster.runtime);
    port.submit(IoRequest::write({0, kPageBytes}, text_bytes(data), true), durable);
    EXPECT_FALSE(durable.done());
    EXPECT_OK(durable.wait());
    EXPECT_TRUE(cluster.engine().replication().records.all_durable());
  });
}

}  // namespace
}  // namespace dormouse::testing
