#include "server/gateway/gateway.h"

#include <sys/signalfd.h>
#include <sys/socket.h>

#include <csignal>

#include "server/gateway/local_socket.h"
#include "server/gateway/memory_pressure.h"
#include "server/nbd/session.h"
#include "server/relay/relay.h"

namespace dormouse {
namespace {

constexpr size_t kMaxClients = 64;
constexpr Duration kShutdownLimit = 10s;

Descriptor watch_quit_signals() {
  sigset_t signals;
  sigemptyset(&signals);
  for (const int number : {SIGINT, SIGTERM, SIGHUP}) sigaddset(&signals, number);
  pthread_sigmask(SIG_BLOCK, &signals, nullptr);
  return Descriptor(signalfd(-1, &signals, SFD_CLOEXEC));
}

// Lets NBD sessions send their requests through a relay. Requires that the relay has found a node.
class RelayBackend final : public NbdBackend {
 public:
  explicit RelayBackend(Relay& relay) : relay_(relay) {}

  const NbdExport& description() const override { return relay_.info().value(); }
  Instant check_size() override { return relay_.check_size(); }
  bool size_checked(Instant ticket) const override { return relay_.size_checked(ticket); }
  bool has_room() const override { return relay_.has_room(); }
  void submit(NbdRequest request) override { relay_.submit(std::move(request)); }

 private:
  Relay& relay_;
};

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

  Status serve(Descriptor quit) {
    quit_ = std::move(quit);
    while (!may_exit()) {
      if (runtime_.now() > shutdown_deadline_)
        return relay_.failure().ok()
                   ? fail(Fault::timeout, "stopped with writes that no node has flushed")
                   : relay_.failure();
      poll_once();
    }
    return relay_.failure();
  }

 private:
  RelayOptions with_identity(RelayOptions options) {
    options.first_tag = socket_.first_tag();
    // A gateway that has been replaced must stop by itself, because a node that has not yet heard
    // from the successor would still admit it.
    options.may_connect = [this] { return socket_.check_not_replaced(); };
    options.is_unused = [this] {
      return std::ranges::none_of(clients_,
                                  [](const auto& client) { return client->has_opened_export(); });
    };
    return options;
  }

  bool shutting_down() const { return shutdown_deadline_ != kNever; }

  bool may_exit() const {
    return shutting_down() && clients_.empty() && (relay_.all_flushed() || !relay_.failure().ok());
  }

  void begin_shutdown() {
    shutdown_deadline_ = runtime_.now() + kShutdownLimit;
    for (const auto& client : clients_) client->hang_up();
    if (!relay_.all_flushed()) relay_.submit({.kind = NbdRequest::Kind::flush, .done = [](int) {}});
  }

  // The list to poll holds the relay's sockets, then the signals and the listener, then the
  // clients.
  void poll_once() {
    relay_.send_queued();
    watched_.clear();
    relay_.watch(watched_);
    const size_t own = watched_.size();
    watched_.push_back({shutting_down() ? -1 : quit_.get(), POLLIN, 0});
    watched_.push_back({shutting_down() ? -1 : socket_.listener(), POLLIN, 0});
    for (const auto& client : clients_) watched_.push_back(client->interest());
    poll(watched_.data(), watched_.size(), relay_.poll_timeout_milliseconds());

    relay_.advance(std::span(watched_).first(own));
    for (size_t i = 0; i < clients_.size(); ++i) {
      clients_[i]->send_replies();
      clients_[i]->receive(watched_[own + 2 + i].revents);
      had_client_ |= clients_[i]->has_opened_export();
    }
    std::erase_if(clients_, [](const auto& client) { return client->finished(); });
    if (watched_[own + 1].revents != 0) accept_client();
    const bool should_stop = watched_[own].revents != 0 || !relay_.failure().ok() ||
                             (one_client_ && had_client_ && clients_.empty());
    if (should_stop && !shutting_down()) begin_shutdown();
  }

  void accept_client() {
    Descriptor socket(accept4(socket_.listener(), nullptr, nullptr, SOCK_CLOEXEC));
    if (socket.valid() && clients_.size() < kMaxClients)
      clients_.push_back(std::make_shared<NbdSession>(std::move(socket), backend_));
  }

  Runtime& runtime_;
  LocalSocket& socket_;
  const bool one_client_;
  Relay relay_;
  RelayBackend backend_{relay_};
  Descriptor quit_;
  bool had_client_ = false;
  Instant shutdown_deadline_ = kNever;
  std::vector<pollfd> watched_;
  std::vector<std::shared_ptr<NbdSession>> clients_;
};

}  // namespace

Status run_gateway(Runtime& runtime, const GatewayOptions& options) {
  // The socket is reserved first. Connecting to a node would fence another gateway that is serving
  // on the same socket.
  TRY_ASSIGN(const auto socket, LocalSocket::reserve(runtime, options.socket_path));
  become_safe_under_memory_pressure(runtime, Relay::kMaxHeldBytes + 2 * kMaxNbdRequestBytes);
  Gateway gateway(runtime, *socket, options);
  TRY(gateway.await_node());
  Descriptor quit = watch_quit_signals();
  TRY(socket->listen());
  if (options.on_listening) options.on_listening();
  return gateway.serve(std::move(quit));
}

}  // namespace dormouse
