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
  policy.note_wasted_poll();
  EXPECT_FALSE(policy.should_poll());

  for (int i = 0; i < 100; ++i) policy.note_burst(i % 2 == 0 ? &second : &first, 1);
  EXPECT_FALSE(policy.should_poll());
}

}  // namespace
}  // namespace dormouse::testing
