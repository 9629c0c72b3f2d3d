#include "replication/link/socket_channel.h"

#include <netdb.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <sys/ioctl.h>

#include <array>
#include <asio/basic_socket_acceptor.hpp>
#include <asio/ip/tcp.hpp>
#include <asio/ip/v6_only.hpp>
#include <asio/read.hpp>
#include <asio/ssl.hpp>
#include <asio/write.hpp>
#include <atomic>
#include <climits>
#include <mutex>
#include <optional>

#include "cache/base/polling.h"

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
    const Instant deadline = event == POLLIN ? read_deadline : write_deadline;
    for (;;) {
      const Duration left =
          deadline == kNever ? Duration(1h) : std::max(deadline - runtime.now(), Duration());
      pollfd watched{socket.native_handle(), event, 0};
      const auto milliseconds =
          std::chrono::ceil<std::chrono::milliseconds>(std::min<Duration>(left, 1h));
      if (encrypted) tls_mutex.unlock();
      const int ready = poll(&watched, 1, static_cast<int>(milliseconds.count()));
      if (encrypted) tls_mutex.lock();
      if (ready > 0) return true;
      if (left == Duration()) break;
    }
    error = asio::error::timed_out;
    return false;
  }

  template <class Buffers>
  size_t read_some(const Buffers& buffers, asio::error_code& error) {
    // Right after sending, the answer is not there yet, and trying would waste a system call.
    bool likely_ready = !just_sent.exchange(false);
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
  Instant read_deadline = kNever;
  Instant write_deadline = kNever;
  std::atomic<bool> just_sent = false;
  // A TLS connection has one state for both directions. Whoever uses it holds this mutex, except
  // while it waits for the socket, so that a send and a receive can be in progress together.
  std::mutex tls_mutex;
  bool encrypted = false;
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
    const auto tls_lock = lock_tls();
    stream_.write_deadline = deadline;
    asio::error_code error;
    tls_ ? asio::write(*tls_, buffers, asio::transfer_all(), error)
         : asio::write(stream_, buffers, whole, error);
    return to_status(error);
  }

  // The kernel grows the buffer as the connection speeds up, and counts its own overhead in it.
  uint64_t send_buffer_bytes() const override {
    int bytes = 0;
    socklen_t size = sizeof bytes;
    getsockopt(fd_, SOL_SOCKET, SO_SNDBUF, &bytes, &size);
    return static_cast<uint64_t>(bytes) / 2;
  }

  Status receive(MutableBytes out, Instant deadline) override {
    const auto tls_lock = lock_tls();
    stream_.read_deadline = deadline;
    asio::error_code error;
    const asio::mutable_buffer buffer(out.data(), out.size());
    tls_ ? asio::read(*tls_, buffer, error) : asio::read(stream_, buffer, whole, error);
    return to_status(error);
  }

  bool poll_for_message(size_t bytes) override {
    constexpr size_t kTlsRecordOverhead = 22;  // the header, the content type and the tag
    pollfd watched{fd_, POLLIN, 0};
    if (!poll_briefly([&] { return poll(&watched, 1, 0) > 0; })) return false;
    stream_.just_sent = false;
    int arrived = 0;
    return ioctl(fd_, FIONREAD, &arrived) == 0 &&
           static_cast<size_t>(arrived) >= bytes + (tls_ ? kTlsRecordOverhead : 0);
  }

  void close() override { ::shutdown(fd_, SHUT_RDWR); }

  Status encrypt(Bytes key, bool as_server, Instant deadline) override {
    key_.assign(key.begin(), key.end());
    asio::ssl::context context(asio::ssl::context::tlsv13);
    tls_.emplace(stream_, context);
    SSL* ssl = tls_->native_handle();
    // Asio keeps its verify callback in the connection's user data, so the pointer that leads to
    // the key goes in a slot of its own.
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
    stream_.read_deadline = stream_.write_deadline = deadline;
    stream_.encrypted = true;
    const auto tls_lock = lock_tls();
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
  // This completion condition replaces asio::transfer_all, which would limit each system call to 64
  // KiB.
  static size_t whole(const asio::error_code& error, size_t /*so_far*/) {
    return error ? 0 : SIZE_MAX;
  }

  std::unique_lock<std::mutex> lock_tls() {
    return stream_.encrypted ? std::unique_lock(stream_.tls_mutex) : std::unique_lock<std::mutex>();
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
    stream_.socket.set_option(asio::ip::tcp::no_delay(true), error);  // fails on a Unix socket
    // A host may set a lower limit for every socket, which would make send_buffer_bytes() untrue.
    const int no_limit = INT_MAX;
    setsockopt(fd_, IPPROTO_TCP, TCP_NOTSENT_LOWAT, &no_limit, sizeof no_limit);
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

}  // namespace

Result<std::shared_ptr<Channel>> connect_socket(Runtime& runtime, const SocketAddress& address,
                                                Duration limit) {
  return make_channel(runtime, [&](SocketChannel& fresh) { return fresh.connect(address, limit); });
}

Result<std::unique_ptr<Listener>> listen_on_socket(Runtime& runtime, const SocketAddress& address) {
  auto listener = std::make_unique<SocketListener>(runtime);
  TRY(listener->open(address));
  return listener;
}

}  // namespace dormouse
