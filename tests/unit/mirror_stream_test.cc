#include "replication/mirror/mirror_stream.h"

#include "tests/unit/harness.h"

namespace dormouse::testing {
namespace {

// A standby behind a link that buffers nothing. It notes an `s` for each send and an `a` for each
// acknowledgement.
struct ScriptedStandby final : BatchSender {
  size_t window() const override { return kMaxBatchesInFlight; }
  bool can_buffer(uint64_t /*bytes*/) const override { return false; }
  Status send(const Batch& batch, Instant /*deadline*/) override {
    events += 's';
    unacknowledged.push_back(batch.records.back().sequence);
    if (during_first_send) std::exchange(during_first_send, nullptr)();
    return {};
  }
  Result<uint64_t> receive_acknowledgement(Instant /*deadline*/) override {
    events += 'a';
    const uint64_t sequence = unacknowledged.front();
    unacknowledged.pop_front();
    return sequence + error;
  }
  void revoke() override { events += 'r'; }
  bool poll_for_acknowledgement() override { return false; }
  void close() override {}

  std::string events;
  std::deque<uint64_t> unacknowledged;
  std::function<void()> during_first_send;
  uint64_t error = 0;
};

struct StreamUnderTest {
  explicit StreamUnderTest(Cluster& node)
      : cluster(node),
        stream(node.runtime, node.engine().replication().records, standby, 10s, counters,
               [this](const Status& reason) { failure = reason; }) {}
  void write(uint64_t count) const {
    for (uint64_t i = 0; i < count; ++i) EXPECT_OK(write_random(cluster, {0, 512}));
  }

  Cluster& cluster;
  std::shared_ptr<ScriptedStandby> standby = std::make_shared<ScriptedStandby>();
  MirrorCounters counters{};
  Status failure;
  MirrorStream stream;
};

TEST(MirrorStream, NeverWaitsToSendWhileAnAcknowledgementIsDue) {
  with_cluster(roomy(), [](Cluster& cluster) {
    StreamUnderTest test(cluster);
    test.write(1);
    test.stream.offer(1);
    EXPECT_EQ(test.standby->events, "") << "offer() may not wait at all";
    test.standby->during_first_send = [&] { test.write(40); };
    EXPECT_OK(test.stream.await(1));
    EXPECT_OK(test.stream.await(41));
    test.stream.close(stopped());
    EXPECT_EQ(test.standby->events, "sasar");
  });
}

TEST(MirrorStream, AWrongAcknowledgementConfirmsNothingAndEndsTheStream) {
  with_cluster(roomy(), [](Cluster& cluster) {
    StreamUnderTest test(cluster);
    test.standby->error = 1;
    test.write(2);
    EXPECT_FAILS(test.stream.await(1), "another batch");
    EXPECT_FAILS(test.failure, "another batch");
    EXPECT_EQ(test.stream.acknowledged(), 0U);
    test.stream.close(test.failure);
  });
}

}  // namespace
}  // namespace dormouse::testing
