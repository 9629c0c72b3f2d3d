#include "replication/link/connection_server.h"

#include <gtest/gtest.h>
#include <unistd.h>

#include <system_error>

namespace dormouse {
namespace {

// The system's runtime, on a host that gives only so many more threads.
class RationedRuntime final : public Runtime {
 public:
  std::unique_ptr<Thread> spawn(const char* name, std::function<void()> body) override {
    if (threads_left == 0)
      throw std::system_error(std::make_error_code(std::errc::resource_unavailable_try_again));
    --threads_left;
    return system_->spawn(name, std::move(body));
  }
  Instant now() override { return system_->now(); }
  void sleep(Duration duration) override { system_->sleep(duration); }
  std::unique_ptr<Condition> make_condition() override { return system_->make_condition(); }
  uint64_t random() override { return system_->random(); }
  void log(Severity /*severity*/, const std::string& /*message*/) override { ++messages; }

  std::atomic<int> threads_left = 1;
  std::atomic<int> messages = 0;

 private:
  const std::unique_ptr<Runtime> system_ = make_system_runtime({});
};

TEST(ConnectionServer, LosesOnlyTheConnectionThatGetsNoThread) {
  RationedRuntime runtime;
  const std::string path =
      fmt::format("{}/dormouse-server-{}.sock", ::testing::TempDir(), getpid());
  auto listener = listen_unix(runtime, path);
  ASSERT_TRUE(listener.ok());
  ConnectionServer server(runtime, std::move(*listener), [&](ConnectionServer::Connection& served) {
    runtime.spawn("helper", [] {});
    std::ignore = served.channel->send({text_bytes("!")}, kNever);
  });
  server.start();

  const auto is_answered_with = [&](int threads) {
    runtime.threads_left = threads;
    std::array<std::byte, 1> answer{};
    auto channel = dial_unix(runtime, path);
    return channel.ok() && (*channel)->receive(answer, kNever).ok();
  };
  EXPECT_FALSE(is_answered_with(0));
  EXPECT_FALSE(is_answered_with(1));
  EXPECT_TRUE(is_answered_with(2));
  EXPECT_EQ(runtime.messages, 2);
  unlink(path.c_str());
}

}  // namespace
}  // namespace dormouse
