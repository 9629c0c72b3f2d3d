// Reads that are started on a real file.
#include <fcntl.h>
#include <gtest/gtest.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <array>
#include <thread>

#include "cache/base/posix.h"
#include "cache/device/read_queue.h"
#include "tests/unit/started_reads.h"

namespace dormouse::testing {
namespace {

class FileDeviceTest : public ::testing::Test {
 protected:
  static constexpr uint64_t kPages = 512;

  void SetUp() override {
    std::string contents;
    for (uint64_t page = 0; page < kPages; ++page) contents += numbered_page(page);
    ASSERT_TRUE(write_file(path_, contents).ok());
    device_ = std::move(*open_file_device(path_, Locking::exclusive));
    if (device_->info().sector_bytes == 1 || !open_uring(1))
      GTEST_SKIP() << "NOT TESTED: no direct I/O, or no io_uring";
  }
  void TearDown() override { unlink(path_.c_str()); }

  // Unlike /tmp, this directory is seldom in memory, where there is no direct I/O.
  const std::string path_ = fmt::format("/var/tmp/dormouse-file-device-{}", getpid());
  StartedReads reads_;
  std::unique_ptr<Device> device_;
};

// Does to the calling thread what a container's system call filter does.
bool forbid_io_uring() {
  std::array<sock_filter, 4> rules{{
      {BPF_LD | BPF_W | BPF_ABS, 0, 0, offsetof(seccomp_data, nr)},
      {BPF_JMP | BPF_JEQ | BPF_K, 0, 1, SYS_io_uring_setup},
      {BPF_RET | BPF_K, 0, 0, SECCOMP_RET_ERRNO | EPERM},
      {BPF_RET | BPF_K, 0, 0, SECCOMP_RET_ALLOW},
  }};
  const sock_fprog program{rules.size(), rules.data()};
  return prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0 &&
         prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program) == 0;
}

TEST_F(FileDeviceTest, ReadsFromManyThreadsGetTheirOwnData) {
  std::vector<std::jthread> threads;
  for (uint64_t thread = 0; thread < 4; ++thread) {
    threads.emplace_back([this, thread] {
      for (uint64_t round = 0; round < 100; ++round) {
        StartedReads reads;
        const uint64_t first = thread * 100 + round;
        for (uint64_t i = 0; i <= round % 16; ++i)
          EXPECT_TRUE(reads.start(*device_, (first + i) * kPageBytes));
        device_->submit_reads();
        for (size_t i = 0; i < reads.count(); ++i)
          EXPECT_EQ(reads.contents(i), numbered_page(first + i));
      }
    });
  }
}

TEST_F(FileDeviceTest, TheDepthIsBounded) {
  // The first completion holds the queue's thread, so that no read can finish.
  std::promise<void> release;
  const Buffer page(kPageBytes);
  const auto hold = [released = release.get_future().share()](const Status&) { released.wait(); };
  ASSERT_TRUE(device_->start_read(0, page.span(), hold));
  std::deque<Buffer> pages;
  size_t accepted = 1;
  while (accepted < kPages && device_->start_read(0, pages.emplace_back(kPageBytes).span(), hold))
    ++accepted;
  EXPECT_EQ(accepted, ReadQueue::kDepth);
  release.set_value();
  device_.reset();
}

TEST_F(FileDeviceTest, ClosingFinishesEveryReadSubmittedOrNot) {
  for (uint64_t page = 0; page < 200; ++page) {
    ASSERT_TRUE(reads_.start(*device_, page * kPageBytes));
    if (page == 100) device_->submit_reads();
  }
  device_.reset();
  for (size_t page = 0; page < 200; ++page) {
    ASSERT_TRUE(reads_.finished(page));
    EXPECT_EQ(reads_.contents(page), numbered_page(page));
  }
}

TEST_F(FileDeviceTest, AShortReadIsAnError) {
  ASSERT_EQ(truncate(path_.c_str(), 2 * kPageBytes), 0);
  for (uint64_t page = 0; page < 3; ++page)
    ASSERT_TRUE(reads_.start(*device_, page * kPageBytes, 2 * kPageBytes));
  device_->submit_reads();
  EXPECT_EQ(reads_.contents(0), numbered_page(0) + numbered_page(1));
  EXPECT_TRUE(reads_.outcome(1).is(Fault::io));
  EXPECT_TRUE(reads_.outcome(2).is(Fault::io));
}

TEST_F(FileDeviceTest, TheKernelsErrorIsReported) {
  const Descriptor write_only(open(path_.c_str(), O_WRONLY | O_DIRECT | O_CLOEXEC));
  const Buffer page(kPageBytes);
  Status outcome;
  Device::ReadDone done = [&](const Status& status) { outcome = status; };
  ASSERT_TRUE(ReadQueue(write_only.get(), "ssd").start(kPageBytes, page.span(), done));
  EXPECT_EQ(outcome.message(), system_failure(EBADF, "read ssd at 4096").message());
}

TEST_F(FileDeviceTest, UnalignedReadsAndFilesWithoutDirectIoAreDeclined) {
  EXPECT_FALSE(reads_.start(*device_, 1));
  EXPECT_FALSE(reads_.start(*device_, 0, 100));
  ASSERT_EQ(truncate(path_.c_str(), kPageBytes + 1), 0);
  EXPECT_FALSE(reads_.start(**open_file_device(path_, Locking::none), 0));
}

TEST_F(FileDeviceTest, WhereIoUringIsForbiddenBlockingRequestsStillWork) {
  const std::jthread confined([&] {
    ASSERT_TRUE(forbid_io_uring());
    EXPECT_FALSE(reads_.start(*device_, 0));
    device_->submit_reads();
    const Buffer page(kPageBytes);
    ASSERT_TRUE(device_->read(7 * kPageBytes, page.span()).ok());
    const std::array<Device::Write, 2> writes{{{0, page.span()}, {kPageBytes, page.span()}}};
    ASSERT_TRUE(device_->write_many(writes).ok());
    std::string copies(2 * kPageBytes, '?');
    ASSERT_TRUE(device_->read(0, writable_bytes(copies)).ok());
    EXPECT_EQ(copies, numbered_page(7) + numbered_page(7));
  });
}

}  // namespace
}  // namespace dormouse::testing
