#include <gtest/gtest.h>

#include <list>
#include <random>

#include "server/nbd/buffer_pool.h"
#include "server/nbd/wire.h"
#include "tests/fuzz/nbd_exchange.h"

namespace dormouse::testing {
namespace {

// A connection that takes buffers, and notes when it is woken.
struct Borrower {
  Borrower(BufferPool& pool, uint32_t share) : account(pool, share, [this] { woken = true; }) {}

  bool take(size_t bytes) {
    std::optional<Buffer> buffer = account.take(bytes);
    if (buffer) held.push_back(std::move(*buffer));
    return buffer.has_value();
  }
  void take_all(size_t bytes) {
    while (take(bytes)) {
    }
  }
  void give_all_back() {
    for (Buffer& buffer : std::exchange(held, {})) account.give_back(std::move(buffer));
  }

  BufferPool::Account account;
  std::vector<Buffer> held;
  bool woken = false;
};

TEST(BufferPool, OneConnectionLeavesRoomForOthersOfItsVolume) {
  BufferPool pool(16 * MiB);
  Borrower greedy(pool, 0);
  Borrower other(pool, 0);
  greedy.take_all(MiB);
  EXPECT_GE(greedy.held.size(), 4U);
  EXPECT_TRUE(other.take(MiB));
  EXPECT_FALSE(pool.has_starving());
}

TEST(BufferPool, AHungVolumeLeavesTheLargestBufferForAnother) {
  BufferPool pool(16 * MiB);
  std::list<Borrower> stuck;
  for (const size_t bytes : {MiB, 64 * KiB, 4 * KiB}) {
    for (int i = 0; i < 100; ++i) stuck.emplace_back(pool, 0).take_all(bytes);
  }
  Borrower other(pool, 1);
  EXPECT_TRUE(other.take(pool.max_buffer_bytes()));
  EXPECT_FALSE(other.account.is_in_the_way());
  EXPECT_TRUE(stuck.front().account.is_in_the_way());
}

TEST(BufferPool, SmallRequestsPassWhileLargeOnesStarve) {
  BufferPool pool(16 * MiB);
  std::list<Borrower> large;
  for (int i = 0; i < 100; ++i) large.emplace_back(pool, 0).take_all(MiB);
  EXPECT_TRUE(pool.has_starving());
  EXPECT_TRUE(Borrower(pool, 0).take(4 * KiB));
}

TEST(BufferPool, StarvingConnectionsAreServedInTurnAndBeforeNewcomers) {
  BufferPool pool(16 * MiB);
  std::list<Borrower> holders;
  while (holders.emplace_back(pool, 0).take(MiB)) {
  }
  Borrower& first = holders.back();
  Borrower second(pool, 0);
  EXPECT_FALSE(second.take(MiB));

  holders.front().give_all_back();
  EXPECT_FALSE(holders.front().take(MiB));
  pool.wake_waiters();
  EXPECT_TRUE(first.woken && !second.woken);
  EXPECT_TRUE(first.take(MiB));
  first.give_all_back();
  pool.wake_waiters();
  EXPECT_TRUE(second.woken && second.take(MiB));
}

TEST(BufferPool, TheQueueDissolvesOnceThereIsRoomForAll) {
  BufferPool pool(16 * MiB);
  std::list<Borrower> all;
  for (int i = 0; i < 10; ++i) all.emplace_back(pool, 0).take(MiB);
  EXPECT_TRUE(pool.has_starving());
  for (Borrower& borrower : all) borrower.give_all_back();
  pool.wake_waiters();
  EXPECT_FALSE(pool.has_starving());
  EXPECT_TRUE(all.back().take(MiB) && all.back().take(MiB));
}

std::string nbd_handshake(bool structured) {
  const auto option = [](uint32_t number, const std::string& data) {
    return "IHAVEOPT" + big_endian(number, static_cast<uint32_t>(data.size())) + data;
  };
  const std::string contexts = big_endian(4U) + "data" + big_endian(1U, 15U) + "base:allocation";
  return big_endian(3U) + (structured ? option(8, "") + option(10, contexts) : "") +
         option(1, "data");
}

std::string nbd_request(uint16_t command, uint64_t offset, uint64_t length, uint16_t flags = 0) {
  return big_endian(0x25609513U, flags, command, uint64_t{7}, offset,
                    static_cast<uint32_t>(length)) +
         std::string(command == 1 ? length : 0, 'x');
}

TEST(NbdExchange, LargeRequestsAreCutAndEveryByteIsAnswered) {
  const std::string requests =
      nbd_request(0, 512, 32 * MiB) + nbd_request(1, 0, 3 * MiB) + nbd_request(0, 0, 4 * KiB);
  for (uint32_t seed = 1; seed <= 20; ++seed) {
    const auto simple = run_nbd_exchange(nbd_handshake(false) + requests, false, seed, false);
    EXPECT_EQ(simple.tasks, 33U + 3 + 1);
    EXPECT_EQ(simple.reply_bytes, 32 * MiB + 4 * KiB + size_t{3} * 16);
    const auto chunks = run_nbd_exchange(nbd_handshake(true) + requests, false, seed, false);
    EXPECT_EQ(chunks.reply_bytes, 32 * MiB + 4 * KiB + size_t{34} * 28 + 16);
  }
}

TEST(NbdExchange, NoExportOpensBeforeTlsWhereThatIsRequired) {
  EXPECT_EQ(run_nbd_exchange(nbd_handshake(true) + nbd_request(0, 0, 512), true, 1, false).tasks,
            0U);
}

TEST(NbdExchange, RandomAndDamagedRequestsNeverGetItStuck) {
  for (uint32_t seed = 1; seed <= 1500; ++seed) {
    std::minstd_rand random(seed);
    std::string bytes = nbd_handshake(seed % 2 == 0);
    for (size_t count = random() % (seed % 50 == 0 ? 300 : 20); count > 0; --count) {
      const auto command = static_cast<uint16_t>(random() % 3 == 0 ? 0 : random() % 9);
      const uint64_t length = random() % (uint64_t{1} << random() % (command == 1 ? 23 : 26));
      const auto flags = static_cast<uint16_t>(random() % 4 == 0 ? 1 << random() % 5 : 0);
      if (command != 2) bytes += nbd_request(command, random() % (66 * MiB), length, flags);
    }
    if (seed % 3 == 0) bytes[random() % std::min<size_t>(bytes.size(), 300)] ^= 0x10;
    if (seed % 5 == 0) bytes.resize(random() % bytes.size());
    run_nbd_exchange(bytes, false, seed, seed % 4 != 0);
  }
}

}  // namespace
}  // namespace dormouse::testing
