#include "server/gateway/gateway.h"

#include <fcntl.h>
#include <malloc.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/signalfd.h>
#include <sys/socket.h>
#include <unistd.h>

#include <csignal>

#include "server/gateway/local_socket.h"
#include "server/nbd/session.h"

namespace dormouse {
namespace {

constexpr size_t kMaxClients = 64;
constexpr Duration kFarewellLimit = 10s;

// When the host is short of memory it writes pages out through us, so we must never wait for
// memory ourselves: take it all now, keep it, and tell the kernel what we are.
void become_safe_under_memory_pressure(Runtime& runtime) {
  constexpr size_t kReserveBytes = Relay::kMaxHeldBytes + 2 * Relay::kMaxRequestBytes;
  mallopt(M_MMAP_MAX, 0);
  mallopt(M_TRIM_THRESHOLD, -1);
  const bool flusher = prctl(PR_SET_IO_FLUSHER, 1, 0, 0, 0) == 0;
  const Descriptor score(open("/proc/self/oom_score_adj", O_WRONLY | O_CLOEXEC));
  std::ignore = write(score.get(), "-1000", 5);
  // Under a limit, locking future memory would make allocations fail instead.
  const rlimit unlimited{RLIM_INFINITY, RLIM_INFINITY};
  const bool locked =
      setrlimit(RLIMIT_MEMLOCK, &unlimited) == 0 && mlockall(MCL_CURRENT | MCL_FUTURE) == 0;
  if (locked) const Buffer reserve(kReserveBytes);
  if (!flusher || !locked)
    runtime.warn(
        "cannot lock memory; run as root if a file system is mounted through this gateway");
}

Descriptor watch_quit_signals() {
  sigset_t signals;
  sigemptyset(&signals);
  for (const int number : {SIGINT, SIGTERM, SIGHUP}) sigaddset(&signals, number);
  pthread_sigmask(SIG_BLOCK, &signals, nullptr);
  return Descriptor(signalfd(-1, &signals, SFD_CLOEXEC));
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

  Status serve(Descriptor quit) {
    quit_ = std::move(quit);
    while (!(leave_by_ != kNever && clients_.empty() &&
             (relay_.settled() || !relay_.failure().ok()))) {
      if (runtime_.now() > leave_by_)
        return relay_.failure().ok()
                   ? fail(Fault::timeout, "stopped with writes that no node has flushed")
                   : relay_.failure();
      turn();
    }
    return relay_.failure();
  }

 private:
  RelayOptions with_identity(RelayOptions options) {
    options.first_tag = socket_.first_tag();
    // A node that has not met the successor yet would admit us.
    options.may_connect = [this] { return socket_.check_not_replaced(); };
    options.is_unused = [this] {
      return std::ranges::none_of(clients_,
                                  [](const auto& client) { return client->has_transmitted(); });
    };
    return options;
  }

  void turn() {
    const bool leaving = leave_by_ != kNever;
    relay_.send_queued();
    watched_.clear();
    relay_.watch(watched_);
    const size_t own = watched_.size();
    watched_.push_back({leaving ? -1 : quit_.get(), POLLIN, 0});
    watched_.push_back({leaving ? -1 : socket_.listener(), POLLIN, 0});
    for (const auto& client : clients_) watched_.push_back(client->interest());
    poll(watched_.data(), watched_.size(), relay_.patience_milliseconds());

    relay_.advance(std::span(watched_).first(own));
    for (size_t i = 0; i < clients_.size(); ++i) {
      clients_[i]->send_replies();
      clients_[i]->receive(watched_[own + 2 + i].revents);
      had_client_ |= clients_[i]->has_transmitted();
    }
    std::erase_if(clients_, [](const auto& client) { return client->finished(); });
    if (watched_[own + 1].revents != 0) accept_client();
    if (!leaving && (watched_[own].revents != 0 || !relay_.failure().ok() ||
                     (one_client_ && had_client_ && clients_.empty()))) {
      leave_by_ = runtime_.now() + kFarewellLimit;
      for (const auto& client : clients_) client->hang_up();
      if (!relay_.settled()) relay_.submit({.done = [](int) {}});
    }
  }

  void accept_client() {
    Descriptor socket(accept4(socket_.listener(), nullptr, nullptr, SOCK_CLOEXEC));
    if (socket.valid() && clients_.size() < kMaxClients)
      clients_.push_back(std::make_shared<LocalClient>(std::move(socket), relay_));
  }

  Runtime& runtime_;
  LocalSocket& socket_;
  const bool one_client_;
  Relay relay_;
  Descriptor quit_;
  bool had_client_ = false;
  Instant leave_by_ = kNever;
  std::vector<pollfd> watched_;
  std::vector<std::shared_ptr<LocalClient>> clients_;
};

}  // namespace

Status run_gateway(Runtime& runtime, const GatewayOptions& options) {
  // First, since connecting to a node would fence a gateway that is serving there.
  TRY_ASSIGN(const auto socket, LocalSocket::reserve(runtime, options.socket_path));
  become_safe_under_memory_pressure(runtime);
  Gateway gateway(runtime, *socket, options);
  TRY(gateway.await_node());
  Descriptor quit = watch_quit_signals();
  TRY(socket->listen());
  if (options.on_listening) options.on_listening();
  return gateway.serve(std::move(quit));
}

}  // namespace dormouse
