// The NBD device against a real nbdkit, whose request log shows what was in flight together.
#include <gtest/gtest.h>
#include <unistd.h>

#include <csignal>
#include <sstream>
#include <thread>

#include "cache/base/posix.h"
#include "tests/unit/started_reads.h"

namespace dormouse::testing {
namespace {

class NbdDeviceTest : public ::testing::Test {
 protected:
  void SetUp() override { ASSERT_NE(mkdtemp(directory_.data()), nullptr); }
  void TearDown() override {
    device_.reset();
    server_.reset();
    std::filesystem::remove_all(directory_);
  }

  std::string path(const char* name) const { return directory_ + "/" + name; }

  // Kills any earlier server. The new server's disk is blank, as if a write cache had been lost.
  void serve(const Command& settings = {}) {
    server_.reset();
    for (const char* name : {"socket", "pid", "log"}) std::filesystem::remove(path(name));
    Command command{"nbdkit", "-f", "--exit-with-parent", "--threads=64", "--log=null"};
    command.insert(command.end(),
                   {"-U", path("socket"), "-P", path("pid"), "--filter=log", "--filter=delay",
                    "--filter=error", "memory", "64M", "logfile=" + path("log")});
    command.insert(command.end(), settings.begin(), settings.end());
    server_ = std::move(*Child::start(command));
    await([&] { return std::filesystem::exists(path("pid")); });
    if (device_) return;
    device_ = std::move(*open_nbd_device("nbd+unix:///?socket=" + path("socket")));
  }

  static void await(const std::function<bool()>& condition) {
    for (int attempt = 0; !condition(); ++attempt) {
      CHECK(attempt < 12'000);
      std::this_thread::sleep_for(10ms);
    }
  }

  // The present server's log, with a capital for a request's arrival and a small letter for its
  // answer: "WwFf" is a write and then a flush.
  std::string history() const {
    std::istringstream log(*read_file(path("log"), 64 * MiB));
    std::string letters;
    for (std::string line; std::getline(log, line);) {
      for (const std::string kind : {"Read", "Write", "Zero", "Flush"}) {
        if (line.find(" " + kind + " id=") != std::string::npos) letters += kind[0];
        if (line.find("..." + kind + " id=") != std::string::npos)
          letters += static_cast<char>(std::tolower(kind[0]));
      }
    }
    return letters;
  }
  std::ptrdiff_t arrivals(char kind) const { return std::ranges::count(history(), kind); }
  int most_in_flight(char kind) const {
    int now = 0;
    int most = 0;
    for (const char letter : history()) {
      now += (letter == kind ? 1 : 0) - (letter == std::tolower(kind) ? 1 : 0);
      most = std::max(most, now);
    }
    return most;
  }

  Status write_pages(uint64_t first, uint64_t count) {
    std::deque<std::string> pages;
    std::vector<Device::Write> writes;
    for (uint64_t page = first; page < first + count; ++page)
      writes.push_back({page * kPageBytes, text_bytes(pages.emplace_back(numbered_page(page)))});
    return device_->write_many(writes);
  }
  std::string read(uint64_t offset, size_t size = kPageBytes) {
    std::string bytes(size, '?');
    const Status outcome = device_->read(offset, writable_bytes(bytes));
    return outcome.ok() ? bytes : outcome.message();
  }
  void start_reads(uint64_t pages) {
    for (uint64_t page = 0; page < pages; ++page)
      ASSERT_TRUE(reads_.start(*device_, page * kPageBytes));
    device_->submit_reads();
  }

  std::string directory_ = ::testing::TempDir() + "dormouse-nbd-XXXXXX";
  std::unique_ptr<Child> server_;
  StartedReads reads_;
  std::unique_ptr<Device> device_;
};

TEST_F(NbdDeviceTest, BlockingReadsOverlapAndLeaveNoThread) {
  serve({"rdelay=600"});
  const auto threads_before = count_threads();
  ASSERT_TRUE(write_pages(0, 16).ok());
  EXPECT_EQ(count_threads(), threads_before);
  std::vector<std::jthread> readers;
  for (uint64_t page = 0; page < 16; ++page)
    readers.emplace_back([this, page] { EXPECT_EQ(read(page * kPageBytes), numbered_page(page)); });
  await([&] { return most_in_flight('R') == 16; });
  EXPECT_EQ(count_threads(), threads_before + 16);
  serve();
}

TEST_F(NbdDeviceTest, StartedReadsOverlapOnOneThreadAndHoldUpNoWrite) {
  serve({"rdelay=600"});
  const auto threads_before = count_threads();
  start_reads(60);
  await([&] { return most_in_flight('R') == 60; });
  EXPECT_EQ(count_threads(), threads_before + 1);
  EXPECT_TRUE(write_pages(100, 2).ok());
  EXPECT_TRUE(device_->flush().ok());
}

TEST_F(NbdDeviceTest, ClosingFailsTheReadsThatAServerNeverAnswers) {
  serve({"rdelay=600"});
  start_reads(200);
  await([&] { return arrivals('R') == 64; });
  device_.reset();
  for (size_t i = 0; i < reads_.count(); ++i) {
    ASSERT_TRUE(reads_.finished(i));
    EXPECT_TRUE(reads_.outcome(i).is(Fault::io));
  }
}

TEST_F(NbdDeviceTest, ManyWritesGoInDepthAndSurviveARestartInFlight) {
  serve({"wdelay=600"});
  std::jthread writer([&] { EXPECT_TRUE(write_pages(0, 200).ok()); });
  await([&] { return most_in_flight('W') == 64; });
  serve();
  writer.join();
  for (uint64_t page = 0; page < 200; ++page)
    ASSERT_EQ(read(page * kPageBytes), numbered_page(page));
}

TEST_F(NbdDeviceTest, ARestartReplaysUnflushedChangesInOrderBeforeAnyRead) {
  serve({"rdelay=600"});
  ASSERT_TRUE(write_pages(2, 1).ok());
  ASSERT_TRUE(device_->flush().ok());
  ASSERT_TRUE(device_->write(0, text_bytes(std::string(2 * kPageBytes, 'x'))).ok());
  ASSERT_TRUE(device_->zero(0, 2 * kPageBytes, true).ok());
  ASSERT_TRUE(write_pages(1, 1).ok());
  start_reads(40);
  await([&] { return arrivals('R') == 40; });
  serve();
  for (size_t page = 0; page < 40; ++page)
    EXPECT_EQ(reads_.contents(page), page == 1 ? numbered_page(1) : std::string(kPageBytes, '\0'));
  EXPECT_EQ(history().substr(0, 7), "WwZzWwR");
}

TEST_F(NbdDeviceTest, AServerThatShutsDownPolitelyCostsNoRequest) {
  serve({"rdelay=600"});
  ASSERT_TRUE(write_pages(0, 100).ok());
  start_reads(100);
  await([&] { return arrivals('R') == 64; });
  server_->signal(SIGTERM);
  server_->wait(2s);
  serve();
  for (size_t page = 0; page < 100; ++page) EXPECT_EQ(reads_.contents(page), numbered_page(page));
}

TEST_F(NbdDeviceTest, AFlushWaitsForTheWritesInFlightAndCoversThem) {
  serve({"wdelay=1"});
  std::jthread writer([&] { EXPECT_TRUE(write_pages(0, 8).ok()); });
  await([&] { return arrivals('W') > 0; });
  EXPECT_TRUE(device_->flush().ok());
  writer.join();
  EXPECT_EQ(history().substr(16), "Ff");
  serve();
  EXPECT_TRUE(device_->flush().ok());
  EXPECT_EQ(history(), "Ff");
}

TEST_F(NbdDeviceTest, TheDeviceFlushesRatherThanRememberWithoutBound) {
  serve();
  ASSERT_TRUE(device_->write(0, text_bytes(std::string(40 * MiB, 'x'))).ok());
  serve();
  EXPECT_EQ(read(40 * MiB - 1, 1), "x");
  EXPECT_EQ(read(24 * MiB - 1, 1), std::string(1, '\0'));
}

TEST_F(NbdDeviceTest, AChangeThatCannotBeReplayedFailsTheNextFlushOnly) {
  serve();
  ASSERT_TRUE(write_pages(0, 4).ok());
  serve({"error-pwrite-rate=1"});
  EXPECT_EQ(read(0), std::string(kPageBytes, '\0'));
  EXPECT_TRUE(device_->flush().is(Fault::io));
  EXPECT_TRUE(device_->flush().ok());
}

TEST_F(NbdDeviceTest, AnErrorFailsOnlyItsOwnRequest) {
  serve({"error-pwrite=ENOSPC", "error-pwrite-rate=1"});
  start_reads(20);
  EXPECT_TRUE(write_pages(0, 100).is(Fault::no_space));
  for (size_t page = 0; page < 20; ++page) EXPECT_TRUE(reads_.outcome(page).ok());
}

TEST_F(NbdDeviceTest, AbandonedChangesAreNeitherAwaitedNorReplayed) {
  serve({"delay-zero=600"});
  ASSERT_TRUE(write_pages(0, 4).ok());
  std::jthread zeroer([&] { EXPECT_FALSE(device_->zero(MiB, kPageBytes, true).ok()); });
  await([&] { return arrivals('Z') == 1; });
  server_.reset();
  device_->abandon_unflushed();
  zeroer.join();
  serve();
  EXPECT_EQ(read(0), std::string(kPageBytes, '\0'));
  EXPECT_EQ(history(), "Rr");
}

}  // namespace
}  // namespace dormouse::testing
