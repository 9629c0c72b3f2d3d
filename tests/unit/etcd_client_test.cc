// The client against real etcd processes.
#include <arpa/inet.h>
#include <fcntl.h>
#include <gtest/gtest.h>

#include <csignal>
#include <filesystem>
#include <future>
#include <thread>

#include "cache/base/posix.h"
#include "replication/arbiter/etcd_client.h"
#include "replication/arbiter/http_connection.h"

namespace dormouse {
namespace {

const char* const kEtcdKey = "/k";

bool eventually_true(const std::function<bool()>& condition) {
  const auto deadline = std::chrono::steady_clock::now() + 120s;
  while (!condition()) {
    if (std::chrono::steady_clock::now() > deadline) return false;
    std::this_thread::sleep_for(20ms);
  }
  return true;
}

::testing::AssertionResult fails_with(const Status& status, const char* text) {
  if (status.message().find(text) != std::string::npos) return ::testing::AssertionSuccess();
  return ::testing::AssertionFailure() << (status.ok() ? "it succeeded" : status.message());
}

// A loopback port that refuses connections, and that the kernel gives to nobody else. A server that
// sets SO_REUSEADDR, as etcd does, can still listen on it.
class ReservedPort {
 public:
  ReservedPort() {
    const int on = 1;
    setsockopt(socket_.get(), SOL_SOCKET, SO_REUSEADDR, &on, sizeof on);
    socklen_t size = sizeof address_;
    CHECK(bind(socket_.get(), reinterpret_cast<sockaddr*>(&address_), size) == 0);
    CHECK(getsockname(socket_.get(), reinterpret_cast<sockaddr*>(&address_), &size) == 0);
  }
  EtcdUrl endpoint() const { return {{"127.0.0.1", ntohs(address_.sin_port)}}; }
  std::string url() const { return endpoint().text(); }
  // From now on it takes connections, and says nothing.
  void hang() { CHECK(listen(socket_.get(), 64) == 0); }
  Descriptor await_connection() { return Descriptor(accept(socket_.get(), nullptr, nullptr)); }
  void close() { shutdown(socket_.get(), SHUT_RDWR); }

 private:
  Descriptor socket_{socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0)};
  sockaddr_in address_{.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
};

// A cluster of one member.
class RealEtcd {
 public:
  RealEtcd() {
    CHECK(mkdtemp(directory_.data()) != nullptr && initialize_http().ok());
    start();
  }
  ~RealEtcd() {
    stop();
    std::error_code ignored;
    std::filesystem::remove_all(directory_, ignored);
  }

  void start(const std::string& cluster = "first") {
    const Descriptor nowhere(open("/dev/null", O_WRONLY | O_CLOEXEC));
    process_ = std::move(*Child::start(
        {"etcd", "--data-dir=" + directory_ + "/" + cluster, "--initial-cluster-token=" + cluster,
         "--listen-client-urls=" + url(), "--advertise-client-urls=" + url(),
         "--listen-peer-urls=" + peers_.url(), "--initial-advertise-peer-urls=" + peers_.url(),
         "--initial-cluster=default=" + peers_.url(), "--heartbeat-interval=20",
         "--election-timeout=200", "--bcrypt-cost=4"},
        nowhere.get(), nowhere.get()));
    CHECK(eventually_true([&] { return post("maintenance/status", "{}").code == 200; }));
  }
  void stop() {
    if (process_ == nullptr) return;
    signal(SIGKILL);
    CHECK(process_->wait(120s).has_value());
    process_.reset();
  }
  void signal(int number) { process_->signal(number); }
  EtcdUrl endpoint() const { return clients_.endpoint(); }
  std::string url() const { return clients_.url(); }

  std::string administer(const std::string& path, const std::string& body) {
    const HttpResponse response = post(path, body);
    EXPECT_EQ(response.code, 200) << path << ": " << response.body;
    return response.body;
  }

  // Turns authentication on, and returns settings for a user who has `permission` on the key.
  EtcdSettings require_user(const char* permission) {
    for (const char* name : {"root", "node"}) {
      administer("auth/user/add", fmt::format(R"({{"name":"{}","password":"secret"}})", name));
      administer("auth/role/add", fmt::format(R"({{"name":"{}"}})", name));
      administer("auth/user/grant", fmt::format(R"({{"user":"{0}","role":"{0}"}})", name));
    }
    administer(
        "auth/role/grant",
        fmt::format(R"({{"name":"node","perm":{{"permType":"{}","key":"L2s="}}}})", permission));
    administer("auth/enable", "{}");
    EXPECT_TRUE(write_file(directory_ + "/password", "secret\n").ok());
    return {.endpoints = {endpoint()}, .user = "node", .password_file = directory_ + "/password"};
  }

 private:
  HttpResponse post(const std::string& path, const std::string& body) {
    HttpLoop loop;
    HttpConnection connection({.url = url()});
    connection.post(loop, {"/v3/" + path, {}, body});
    while (!connection.finished()) loop.run(1s);
    return connection.response();
  }

  std::string directory_ = "/dev/shm/dormouse-test-XXXXXX";
  ReservedPort clients_;
  ReservedPort peers_;
  std::unique_ptr<Child> process_;
};

std::unique_ptr<EtcdClient> client_of(const EtcdSettings& settings, Duration patience = 60s) {
  return std::move(*make_etcd_client(settings, patience));
}

TEST(EtcdClient, SwapsOnlyAtTheGivenRevision) {
  RealEtcd etcd;
  const ReservedPort dead;
  const auto client = client_of({.endpoints = {dead.endpoint(), etcd.endpoint()}});
  const std::string bytes("a\0\xff", 3);
  EXPECT_TRUE(*client->compare_and_swap(kEtcdKey, 0, bytes));
  EXPECT_FALSE(*client->compare_and_swap(kEtcdKey, 0, "late"));
  const EtcdClient::Value value = *client->get(kEtcdKey);
  EXPECT_EQ(value.bytes, bytes);
  EXPECT_TRUE(*client->compare_and_swap(kEtcdKey, value.revision, "next"));
  EXPECT_EQ(client->get(kEtcdKey)->bytes, "next");
  EXPECT_EQ(client->get("/absent")->revision, 0U);
}

TEST(EtcdClient, TheCheckMakesNoRevisionAndNoticesThatEtcdIsFull) {
  RealEtcd etcd;
  const auto client = client_of({.endpoints = {etcd.endpoint()}});
  EXPECT_TRUE(client->check_writable(kEtcdKey).ok());
  EXPECT_TRUE(*client->compare_and_swap(kEtcdKey, 0, "first"));
  EXPECT_TRUE(client->check_writable(kEtcdKey).ok());
  EXPECT_TRUE(*client->compare_and_swap(kEtcdKey, 2, "second"));
  // A new etcd is at revision 1.
  EXPECT_EQ(client->get(kEtcdKey)->revision, 3U);

  etcd.administer("maintenance/alarm", R"({"action":"ACTIVATE","memberID":"1","alarm":"NOSPACE"})");
  EXPECT_TRUE(client->get(kEtcdKey).ok());
  EXPECT_TRUE(client->check_writable(kEtcdKey).is(Fault::no_space));
  EXPECT_TRUE(fails_with(client->compare_and_swap(kEtcdKey, 3, "x").status(), "alarm disarm"));
  etcd.administer("maintenance/alarm",
                  R"({"action":"DEACTIVATE","memberID":"1","alarm":"NOSPACE"})");
  EXPECT_TRUE(client->check_writable(kEtcdKey).ok());
}

TEST(EtcdClient, TheCheckNoticesAUserWhoMayOnlyRead) {
  RealEtcd etcd;
  const auto client = client_of(etcd.require_user("READ"));
  EXPECT_TRUE(client->get(kEtcdKey).ok());
  EXPECT_TRUE(fails_with(client->check_writable(kEtcdKey), "grant-permission"));
}

TEST(EtcdClient, ARestartThatEndsTheTokenAndTheConnectionCostsNoCall) {
  RealEtcd etcd;
  const auto client = client_of(etcd.require_user("READWRITE"));
  EXPECT_TRUE(client->check_writable(kEtcdKey).ok());
  etcd.stop();
  etcd.start();
  EXPECT_TRUE(*client->compare_and_swap(kEtcdKey, 0, "first"));
  etcd.stop();
  etcd.start();
  EXPECT_EQ(client->get(kEtcdKey)->bytes, "first");
}

TEST(EtcdClient, PatienceGrowsUntilASlowEtcdIsHeard) {
  RealEtcd etcd;
  const auto client = client_of({.endpoints = {etcd.endpoint()}}, 20ms);
  const auto read_with_delay = [&] {
    etcd.signal(SIGSTOP);
    const std::jthread waker([&] {
      std::this_thread::sleep_for(300ms);
      etcd.signal(SIGCONT);
    });
    return client->get(kEtcdKey).ok();
  };
  // Once would prove nothing, as etcd may answer before the signal has stopped it.
  int in_a_row = 0;
  EXPECT_TRUE(
      eventually_true([&] { return (in_a_row = read_with_delay() ? in_a_row + 1 : 0) == 3; }));
}

TEST(EtcdClient, ASwapHasAmpleTimeThoughReadsAreFast) {
  RealEtcd etcd;
  const auto client = client_of({.endpoints = {etcd.endpoint()}}, 200ms);
  ASSERT_TRUE(eventually_true([&] { return client->get(kEtcdKey).ok(); }));
  etcd.signal(SIGSTOP);
  const std::jthread waker([&] {
    std::this_thread::sleep_for(1s);
    etcd.signal(SIGCONT);
  });
  EXPECT_TRUE(*client->compare_and_swap(kEtcdKey, 0, "slow"));
}

TEST(EtcdClient, ACallThatWaitsHoldsUpNoOther) {
  RealEtcd etcd;
  ReservedPort hung;
  hung.hang();
  const auto client = client_of({.endpoints = {hung.endpoint(), etcd.endpoint()}}, 600s);
  auto slow = std::async(std::launch::async, [&] { return client->get(kEtcdKey).ok(); });
  {
    const Descriptor held = hung.await_connection();
    hung.close();
    EXPECT_TRUE(client->get(kEtcdKey).ok());
    EXPECT_EQ(slow.wait_for(0s), std::future_status::timeout);
  }
  EXPECT_TRUE(slow.get());
}

TEST(EtcdClient, AnEndpointOfAnotherClusterIsNamedAndNotUsed) {
  RealEtcd own;
  RealEtcd other;
  const auto client = client_of({.endpoints = {own.endpoint(), other.endpoint()}});
  EXPECT_TRUE(*client->compare_and_swap(kEtcdKey, 0, "own"));
  EXPECT_TRUE(fails_with(client->check_writable(kEtcdKey), "different clusters"));
  EXPECT_EQ(client->get(kEtcdKey)->bytes, "own");
  own.stop();
  EXPECT_TRUE(fails_with(client->get(kEtcdKey).status(), "different clusters"));
}

TEST(EtcdClient, ARebuiltClusterIsUsed) {
  RealEtcd etcd;
  const auto client = client_of({.endpoints = {etcd.endpoint()}});
  EXPECT_TRUE(*client->compare_and_swap(kEtcdKey, 0, "first"));
  etcd.stop();
  etcd.start("second");
  EXPECT_EQ(client->get(kEtcdKey)->revision, 0U);
}

}  // namespace
}  // namespace dormouse
