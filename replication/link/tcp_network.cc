// The Network that a real node uses. It resolves host names, and connects or listens over TCP.
#include <asio/io_context.hpp>
#include <asio/ip/tcp.hpp>
#include <map>

#include "replication/link/channel.h"
#include "replication/link/host_lookup.h"
#include "replication/link/socket_channel.h"

namespace dormouse {
namespace {

class TcpNetwork final : public Network {
 public:
  explicit TcpNetwork(Runtime& runtime) : runtime_(runtime) {}

  Result<std::unique_ptr<Listener>> listen(const Endpoint& endpoint) override {
    // The name is looked up on the calling thread, because the process may fork after this call.
    asio::io_context context(1);
    asio::error_code error;
    const auto entries =
        asio::ip::tcp::resolver(context).resolve(endpoint.host, std::to_string(endpoint.port),
                                                 asio::ip::tcp::resolver::numeric_service, error);
    const std::string failure = "cannot listen on " + endpoint.text();
    if (error) return Status(Fault::timeout, error.message()).within(failure);
    auto listener = listen_on_socket(runtime_, entries->endpoint());
    TRY(listener.status().within(failure));
    return listener;
  }

  Result<std::shared_ptr<Channel>> dial(const Endpoint& endpoint, Instant deadline) override {
    auto hosts = addresses_of(endpoint.host, deadline);
    Status failure = hosts.status();
    for (size_t i = 0; hosts.ok() && i < hosts->size(); ++i) {
      auto channel = dial_address((*hosts)[i], endpoint.port, deadline);
      if (channel.ok()) return channel;
      failure = channel.status();
    }
    lookup_of(endpoint.host).expire();
    return failure.within(endpoint.text());
  }

 private:
  Result<std::shared_ptr<Channel>> dial_address(std::string host, uint16_t port, Instant deadline) {
    std::erase_if(host, [](char letter) { return letter == '[' || letter == ']'; });
    asio::error_code error;
    const asio::ip::address address = asio::ip::make_address(host, error);
    if (error) return Status(Fault::io, error.message());
    return connect_socket(runtime_, asio::ip::tcp::endpoint(address, port),
                          deadline - runtime_.now());
  }

  HostLookup& lookup_of(const std::string& host) {
    const Lock lock(mutex_);
    return lookups_.try_emplace(host, host).first->second;
  }

  // A lookup that misses the deadline continues in the background, so a later call can use its
  // result.
  Result<HostLookup::Addresses> addresses_of(const std::string& host, Instant deadline) {
    asio::error_code not_numeric;
    asio::ip::make_address(host, not_numeric);
    if (!not_numeric) return HostLookup::Addresses{host};
    for (; runtime_.now() < deadline; runtime_.sleep(1ms)) {
      TRY_ASSIGN(HostLookup::Addresses found, lookup_of(host).addresses());
      if (!found.empty()) return found;
    }
    return fail(Fault::timeout, "its name is still being looked up");
  }

  Runtime& runtime_;
  Mutex mutex_;
  std::map<std::string, HostLookup> lookups_ GUARDED_BY(mutex_);
};

}  // namespace

std::unique_ptr<Network> make_tcp_network(Runtime& runtime) {
  return std::make_unique<TcpNetwork>(runtime);
}

}  // namespace dormouse
