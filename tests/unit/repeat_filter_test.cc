// Floods of warnings, and the log that they leave.
#include "server/process/repeat_filter.h"

#include <gtest/gtest.h>

#include <algorithm>

#include "server/process/logging.h"

namespace dormouse::testing {
namespace {

using Lines = RepeatFilter::Lines;

TEST(RepeatFilter, AFloodLeavesAFewLinesAndACount) {
  RepeatFilter filter;
  Instant now(1h);
  size_t shown = 0;
  for (uint64_t i = 0; i <= 5005; ++i)
    shown += filter.admit(fmt::format("read {} of {:x} failed", i, 4096 * i), now += 1ms).size();
  EXPECT_EQ(shown, RepeatFilter::kRepeatsShown);
  EXPECT_EQ(filter.take_counts(now + 1s), Lines());
  EXPECT_EQ(filter.take_counts(now + 2s),
            Lines{"read 5005 of 138d000 failed (the last of 5001 like it in 5.0 s)"});
  EXPECT_FALSE(filter.holds_counts());
  EXPECT_EQ(filter.admit("read 1 of 2 failed", now + 1h), Lines{"read 1 of 2 failed"});
}

TEST(RepeatFilter, ASlowRetryWithoutEndIsCountedEveryMinute) {
  RepeatFilter filter;
  size_t lines = 0;
  for (Instant now(1h); now < Instant(2h); now += 5s)
    lines += filter.take_counts(now).size() + filter.admit("etcd is away", now).size();
  EXPECT_EQ(lines, RepeatFilter::kRepeatsShown + 59);
}

TEST(RepeatFilter, OtherWordsAndOtherNamesAreOtherEvents) {
  RepeatFilter filter;
  const Instant now(1h);
  for (int i = 0; i < 20; ++i)
    EXPECT_EQ(filter.admit(fmt::format("\"disk{}\" is dead", i), now).size(), 1);
  for (int i = 0; i < 20; ++i) filter.admit("\"disk0\" is dead", now);
  EXPECT_EQ(filter.admit("\"disk0\" is bad", now).size(), 1);
}

TEST(RepeatFilter, AWarningThatMakesWayTakesItsCountAlong) {
  RepeatFilter filter;
  Instant now(1h);
  for (int i = 0; i < 15; ++i) filter.admit("first", now);
  for (size_t i = 1; i < RepeatFilter::kMaxWarnings; ++i)
    ASSERT_EQ(filter.admit(fmt::format("\"{}\"", i), now += 1us).size(), 1);
  EXPECT_EQ(filter.admit("one too many", now),
            (Lines{"first (the last of 10 like it in 0.0 s)", "one too many"}));
}

TEST(NodeLog, EventsAreNeverFoldedAndComeAfterTheCountsBeforeThem) {
  ::testing::internal::CaptureStderr();
  const LogSink sink = make_log_sink("a", false);
  for (int i = 0; i < 100; ++i) sink(Severity::warning, fmt::format("sector {} failed", i));
  for (int i = 0; i < 20; ++i) sink(Severity::info, fmt::format("active in epoch {}", i));
  const std::string log = ::testing::internal::GetCapturedStderr();
  EXPECT_EQ(std::ranges::count(log, '\n'), RepeatFilter::kRepeatsShown + 1 + 20) << log;
  EXPECT_LT(log.find("sector 99 failed (the last of 95 "), log.find("active in epoch 0")) << log;
}

}  // namespace
}  // namespace dormouse::testing
