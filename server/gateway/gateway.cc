#include "server/gateway/gateway.h"

#include <sys/signalfd.h>

#include <csignal>

#include "server/gateway/local_socket.h"
#include "server/gateway/memory_pressure.h"
#include "server/gateway/poll_set.h"
#include "server/gateway/relay_backend.h"
#include "server/nbd/acceptor.h"

namespace dormouse {
namespace {

constexpr size_t kMaxClients = 64;
constexpr size_t kBufferBytes = 64 * MiB;
constexpr Duration kShutdownLimit = 10s;

// Returns a descriptor that the caller must close.
int watch_quit_signals() {
  sigset_t signals;
  sigemptyset(&signals);
  for (const int number : {SIGINT, SIGTERM, SIGHUP}) sigaddset(&signals, number);
  pthread_sigmask(SIG_BLOCK, &signals, nullptr);
  return signalfd(-1, &signals, SFD_CLOEXEC);
}

class Gateway {
 public:
  Gateway(Runtime& runtime, LocalSocket& socket, const GatewayOptions& options)
      : runtime_(runtime),
        socket_(socket),
        one_client_(options.one_client),
        relay_(runtime, with_identity(options.relay)) {}

  Status await_node() {
    const Instant complain_at = runtime_.now() + 2s;
    for (bool complained = false; !relay_.info(); relay_.poll_once()) {
      TRY(relay_.failure());
      if (runtime_.now() > complain_at && !std::exchange(complained, true))
        runtime_.warn("waiting for a node ({})", relay_.problems());
    }
    return {};
  }

  void stop_at_quit_signal() {
    quit_.assign(watch_quit_signals());
    quit_.async_wait(asio::posix::descriptor_base::wait_read,
                     [this](asio::error_code) { quit_requested_ = true; });
  }

  Status serve() {
    acceptor_.emplace(loop_.context(), socket_.listener(), backend_, std::vector{&loop_},
                      kMaxClients);
    while (!may_exit()) {
      if (runtime_.now() > shutdown_deadline_)
        return relay_.failure().ok()
                   ? fail(Fault::timeout, "stopped with writes that no node has flushed")
                   : relay_.failure();
      run_round();
    }
    return relay_.failure();
  }

 private:
  RelayOptions with_identity(RelayOptions options) {
    options.first_tag = socket_.first_tag();
    // A gateway that has been replaced must stop by itself, because a node that has not yet heard
    // from the successor would still admit it.
    options.may_connect = [this] { return socket_.check_not_replaced(); };
    options.is_unused = [this] { return !backend_.has_client(); };
    return options;
  }

  bool shutting_down() const { return shutdown_deadline_ != kNever; }

  bool may_exit() const {
    return shutting_down() && loop_.connection_count() == 0 &&
           (relay_.all_flushed() || !relay_.failure().ok());
  }

  bool should_stop() const {
    return quit_requested_ || !relay_.failure().ok() ||
           (one_client_ && backend_.has_had_client() && loop_.connection_count() == 0);
  }

  void begin_shutdown() {
    shutdown_deadline_ = runtime_.now() + kShutdownLimit;
    acceptor_.value().stop();
    loop_.hang_up_all();
    if (!relay_.all_flushed()) relay_.submit({.kind = NbdRequest::Kind::flush, .done = [](int) {}});
  }

  void run_round() {
    relay_.send_queued();
    relay_sockets_.clear();
    relay_.watch(relay_sockets_);
    poll_set_.watch(relay_sockets_, relay_.sockets_version());
    loop_.run_once(std::chrono::milliseconds(relay_.poll_timeout_milliseconds()));
    poll_set_.take_events(relay_sockets_);
    relay_.advance(relay_sockets_);
    backend_.submit_waiting();
    loop_.run_ready();
    if (should_stop() && !shutting_down()) begin_shutdown();
  }

  Runtime& runtime_;
  LocalSocket& socket_;
  const bool one_client_;
  Relay relay_;
  RelayBackend backend_{relay_};
  NbdLoop loop_{backend_, kBufferBytes};
  std::optional<NbdAcceptor> acceptor_;
  std::vector<pollfd> relay_sockets_;
  PollSet poll_set_{loop_.context()};
  asio::posix::stream_descriptor quit_{loop_.context()};
  bool quit_requested_ = false;
  Instant shutdown_deadline_ = kNever;
};

}  // namespace

Status run_gateway(Runtime& runtime, const GatewayOptions& options) {
  // The socket is reserved first. Connecting to a node would fence another gateway that is serving
  // on the same socket.
  TRY_ASSIGN(const auto socket, LocalSocket::reserve(runtime, options.socket_path));
  become_safe_under_memory_pressure(runtime, Relay::kMaxHeldBytes + kBufferBytes);
  Gateway gateway(runtime, *socket, options);
  TRY(gateway.await_node());
  gateway.stop_at_quit_signal();
  TRY(socket->listen());
  if (options.on_listening) options.on_listening();
  return gateway.serve();
}

}  // namespace dormouse
