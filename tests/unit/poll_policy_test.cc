#include "server/nbd/poll_policy.h"

#include <gtest/gtest.h>

namespace dormouse::testing {
namespace {

TEST(PollPolicy, PollsOnlyForOneClientThatKeepsSendingLoneRequests) {
  const int first = 0;
  const int second = 0;
  PollPolicy policy;
  const auto send_lone_requests = [&] {
    for (int i = 0; i < 20; ++i) policy.note_burst(&first, 1);
    EXPECT_TRUE(policy.should_poll());
  };
  EXPECT_FALSE(policy.should_poll());

  send_lone_requests();
  policy.note_burst(&first, 2);
  EXPECT_FALSE(policy.should_poll());

  send_lone_requests();
  policy.note_poll(false);
  EXPECT_FALSE(policy.should_poll());

  for (int i = 0; i < 100; ++i) policy.note_burst(i % 2 == 0 ? &second : &first, 1);
  EXPECT_FALSE(policy.should_poll());
}

TEST(PollPolicy, PollingThatKeepsFailingBecomesRare) {
  const int client = 0;
  PollPolicy policy;
  int polls = 0;
  for (int request = 0; request < 100'000; ++request) {
    policy.note_burst(&client, 1);
    if (!policy.should_poll()) continue;
    ++polls;
    policy.note_poll(false);
  }
  EXPECT_LT(polls, 40);
  EXPECT_GT(polls, 20);
}

}  // namespace
}  // namespace dormouse::testing
