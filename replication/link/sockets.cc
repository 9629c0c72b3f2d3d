// Channels over Asio sockets. Each call runs on its caller's thread: a mirrored write should not
// pay for a trip through an event loop.
#include <fcntl.h>
#include <poll.h>
#include <sys/stat.h>

#include <asio/basic_socket_acceptor.hpp>
#include <asio/generic/stream_protocol.hpp>
#include <asio/ip/tcp.hpp>
#include <asio/ip/v6_only.hpp>
#include <asio/local/stream_protocol.hpp>
#include <asio/read.hpp>
#include <asio/ssl.hpp>
#include <asio/write.hpp>
#include <filesystem>
#include <map>

#include "cache/base/posix.h"
#include "replication/link/channel.h"
#include "replication/link/host_lookup.h"

namespace dormouse {
namespace {

using Protocol = asio::generic::stream_protocol;
using Acceptor = asio::basic_socket_acceptor<Protocol>;

Status to_status(const asio::error_code& error) {
  if (!error) return {};
  if (error == asio::error::timed_out) return fail(Fault::timeout, "no answer in time");
  if (error == asio::error::eof) return fail(Fault::io, "connection closed");
  return {Fault::io, error.message()};
}

std::string host_of(const Protocol::endpoint& endpoint) {
  std::array<char, NI_MAXHOST> host{};
  getnameinfo(endpoint.data(), static_cast<socklen_t>(endpoint.size()), host.data(), host.size(),
              nullptr, 0, NI_NUMERICHOST);
  return host.data();
}

// A synchronous Asio stream whose calls give up at a deadline.
struct TimedSocket {
  using lowest_layer_type = Protocol::socket::lowest_layer_type;
  using executor_type = Protocol::socket::executor_type;

  executor_type get_executor() { return socket.get_executor(); }
  lowest_layer_type& lowest_layer() { return socket.lowest_layer(); }

  bool wait(short event, asio::error_code& error) {
    for (;;) {
      const Duration left =
          deadline == kNever ? Duration(1h) : std::max(deadline - runtime.now(), Duration());
      pollfd watched{socket.native_handle(), event, 0};
      const auto milliseconds =
          std::chrono::ceil<std::chrono::milliseconds>(std::min<Duration>(left, 1h));
      if (poll(&watched, 1, static_cast<int>(milliseconds.count())) > 0) return true;
      if (left == Duration()) break;
    }
    error = asio::error::timed_out;
    return false;
  }

  template <class Buffers>
  size_t read_some(const Buffers& buffers, asio::error_code& error) {
    // Right after sending, the answer is not there yet, and trying would waste a system call.
    bool likely_ready = !std::exchange(just_sent, false);
    while (std::exchange(likely_ready, false) || wait(POLLIN, error)) {
      const size_t count = socket.read_some(buffers, error);
      if (error != asio::error::would_block) return count;
    }
    return 0;
  }

  template <class Buffers>
  size_t write_some(const Buffers& buffers, asio::error_code& error) {
    just_sent = true;
    do {
      const size_t count = socket.write_some(buffers, error);
      if (error != asio::error::would_block) return count;
    } while (wait(POLLOUT, error));
    return 0;
  }

  Runtime& runtime;
  Protocol::socket socket;
  Instant deadline = kNever;
  bool just_sent = false;
};

class SocketChannel final : public Channel {
 public:
  explicit SocketChannel(Runtime& runtime) : stream_{runtime, Protocol::socket(context_)} {}

  Status connect(const Protocol::endpoint& endpoint, Duration limit) {
    asio::error_code outcome = asio::error::timed_out;
    stream_.socket.async_connect(endpoint, [&](const asio::error_code& error) { outcome = error; });
    context_.run_for(limit);
    return outcome ? to_status(outcome) : configure();
  }

  Status accept(Acceptor& acceptor) {
    asio::error_code error;
    acceptor.accept(stream_.socket, error);
    return error ? to_status(error) : configure();
  }

  Status send(std::initializer_list<Bytes> parts, Instant deadline) override {
    std::array<asio::const_buffer, 3> buffers;
    size_t count = 0;
    for (const Bytes part : parts) buffers.at(count++) = {part.data(), part.size()};
    stream_.deadline = deadline;
    asio::error_code error;
    tls_ ? asio::write(*tls_, buffers, asio::transfer_all(), error)
         : asio::write(stream_, buffers, whole, error);
    return to_status(error);
  }

  Status receive(MutableBytes out, Instant deadline) override {
    stream_.deadline = deadline;
    asio::error_code error;
    const asio::mutable_buffer buffer(out.data(), out.size());
    tls_ ? asio::read(*tls_, buffer, error) : asio::read(stream_, buffer, whole, error);
    return to_status(error);
  }

  void close() override { ::shutdown(fd_, SHUT_RDWR); }

  Status encrypt(Bytes key, bool as_server, Instant deadline) override {
    key_.assign(key.begin(), key.end());
    asio::ssl::context context(asio::ssl::context::tlsv13);
    tls_.emplace(stream_, context);
    SSL* ssl = tls_->native_handle();
    // Asio keeps its verify callback in the connection's user data, so the key goes beside it.
    SSL_set_ex_data(ssl, key_index(), this);
    SSL_set_ciphersuites(ssl, "TLS_AES_128_GCM_SHA256");
    SSL_set_num_tickets(ssl, 0);
    // No certificate is trusted, so only the key can complete the handshake.
    SSL_set_verify(ssl, as_server ? SSL_VERIFY_NONE : SSL_VERIFY_PEER, nullptr);
    SSL_set_psk_server_callback(ssl, [](SSL* own, const char*, unsigned char* out, unsigned room) {
      return give_key(own, out, room);
    });
    SSL_set_psk_client_callback(ssl, [](SSL* own, const char*, char* identity,
                                        unsigned identity_room, unsigned char* out, unsigned room) {
      std::snprintf(identity, identity_room, "dormouse");
      return give_key(own, out, room);
    });
    stream_.deadline = deadline;
    asio::error_code error;
    tls_->handshake(as_server ? asio::ssl::stream_base::server : asio::ssl::stream_base::client,
                    error);
    return to_status(error).within("TLS");
  }

  std::string local_host() const override {
    asio::error_code ignored;
    return host_of(stream_.socket.local_endpoint(ignored));
  }
  std::string remote_host() const override {
    asio::error_code ignored;
    return host_of(stream_.socket.remote_endpoint(ignored));
  }

 private:
  // asio::transfer_all would cut each system call to 64 KiB.
  static size_t whole(const asio::error_code& error, size_t /*so_far*/) {
    return error ? 0 : SIZE_MAX;
  }

  static int key_index() {
    static const int kIndex = SSL_get_ex_new_index(0, nullptr, nullptr, nullptr, nullptr);
    return kIndex;
  }
  static unsigned give_key(SSL* ssl, unsigned char* out, unsigned room) {
    const auto& key = static_cast<SocketChannel*>(SSL_get_ex_data(ssl, key_index()))->key_;
    if (key.size() > room) return 0;
    std::memcpy(out, key.data(), key.size());
    return static_cast<unsigned>(key.size());
  }

  Status configure() {
    asio::error_code error;
    fd_ = stream_.socket.native_handle();
    stream_.socket.set_option(asio::ip::tcp::no_delay(true), error);  // a Unix socket refuses
    stream_.socket.non_blocking(true, error);
    return to_status(error);
  }

  asio::io_context context_{1};
  TimedSocket stream_;
  int fd_ = -1;
  std::vector<std::byte> key_;
  std::optional<asio::ssl::stream<TimedSocket&>> tls_;
};

// Asio reports a lack of descriptors by exception.
template <class SetUp>
Result<std::shared_ptr<Channel>> make_channel(Runtime& runtime, SetUp set_up) {
  try {
    auto channel = std::make_shared<SocketChannel>(runtime);
    TRY(set_up(*channel));
    return channel;
  } catch (const std::system_error& error) {
    return Status(Fault::io, error.what());
  }
}

class SocketListener final : public Listener {
 public:
  explicit SocketListener(Runtime& runtime) : runtime_(runtime) {}

  Status open(const Protocol::endpoint& endpoint) {
    asio::error_code error;
    acceptor_.open(endpoint.protocol(), error);
    if (!error) acceptor_.set_option(Acceptor::reuse_address(true), error);
    if (!error && endpoint.protocol().family() == AF_INET6)
      acceptor_.set_option(asio::ip::v6_only(false), error);
    if (!error) acceptor_.bind(endpoint, error);
    if (error.value() == EADDRNOTAVAIL) return {Fault::timeout, error.message()};
    if (!error) acceptor_.listen(Acceptor::max_listen_connections, error);
    return to_status(error);
  }

  std::shared_ptr<Channel> accept() override {
    while (!closed_) {
      auto channel =
          make_channel(runtime_, [&](SocketChannel& fresh) { return fresh.accept(acceptor_); });
      if (channel.ok()) return *channel;
      if (!closed_) runtime_.sleep(50ms);
    }
    return nullptr;
  }

  void close() override {
    closed_ = true;
    ::shutdown(acceptor_.native_handle(), SHUT_RDWR);
  }

 private:
  Runtime& runtime_;
  asio::io_context context_{1};
  Acceptor acceptor_{context_};
  std::atomic<bool> closed_ = false;
};

class TcpNetwork final : public Network {
 public:
  explicit TcpNetwork(Runtime& runtime) : runtime_(runtime) {}

  Result<std::unique_ptr<Listener>> listen(const Endpoint& endpoint) override {
    // Looked up on this thread, since a fork may follow.
    asio::io_context context(1);
    asio::error_code error;
    const auto entries =
        asio::ip::tcp::resolver(context).resolve(endpoint.host, std::to_string(endpoint.port),
                                                 asio::ip::tcp::resolver::numeric_service, error);
    auto listener = std::make_unique<SocketListener>(runtime_);
    TRY((error ? Status(Fault::timeout, error.message()) : listener->open(entries->endpoint()))
            .within("cannot listen on " + endpoint.text()));
    return listener;
  }

  Result<std::shared_ptr<Channel>> dial(const Endpoint& endpoint, Instant deadline) override {
    auto hosts = addresses_of(endpoint.host, deadline);
    Status failure = hosts.status();
    for (size_t i = 0; hosts.ok() && i < hosts->size(); ++i) {
      std::string host = (*hosts)[i];
      std::erase_if(host, [](char letter) { return letter == '[' || letter == ']'; });
      auto channel = make_channel(runtime_, [&](SocketChannel& fresh) {
        return fresh.connect(asio::ip::tcp::endpoint(asio::ip::make_address(host), endpoint.port),
                             deadline - runtime_.now());
      });
      if (channel.ok()) return channel;
      failure = channel.status();
    }
    lookup_of(endpoint.host).expire();
    return failure.within(endpoint.text());
  }

 private:
  HostLookup& lookup_of(const std::string& host) {
    const Lock lock(mutex_);
    return lookups_.try_emplace(host, host).first->second;
  }

  // A lookup that misses the deadline goes on, for the next call.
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

// Goes through the directory's descriptor, since a socket's own path may have only 107 bytes.
struct ShortPath {
  explicit ShortPath(const std::filesystem::path& path)
      : directory(open(path.parent_path().c_str(), O_PATH | O_DIRECTORY | O_CLOEXEC)),
        status(directory.valid() ? Status() : system_failure(errno, path.parent_path().string())),
        endpoint(fmt::format("/proc/self/fd/{}/{}", directory.get(), path.filename().string())) {}

  Descriptor directory;
  Status status;
  asio::local::stream_protocol::endpoint endpoint;
};

}  // namespace

std::unique_ptr<Network> make_tcp_network(Runtime& runtime) {
  return std::make_unique<TcpNetwork>(runtime);
}

Result<std::unique_ptr<Listener>> listen_unix(Runtime& runtime, const std::string& path) {
  // Made private under another name, so that it is never open to others under its own.
  const std::string draft = path + ".new";
  const ShortPath place(draft);
  TRY(place.status);
  unlink(draft.c_str());
  auto listener = std::make_unique<SocketListener>(runtime);
  TRY(listener->open(place.endpoint).within(path));
  if (chmod(draft.c_str(), S_IRUSR | S_IWUSR) != 0 || rename(draft.c_str(), path.c_str()) != 0)
    return system_failure(errno, path);
  return listener;
}

Result<std::shared_ptr<Channel>> dial_unix(Runtime& runtime, const std::string& path) {
  const ShortPath place(path);
  TRY(place.status);
  return make_channel(runtime, [&](SocketChannel& fresh) {
    return fresh.connect(place.endpoint, 5s).within(path);
  });
}

}  // namespace dormouse
