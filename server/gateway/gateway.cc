#include "server/gateway/gateway.h"

#include <fcntl.h>
#include <malloc.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/signalfd.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#include <csignal>

#include "server/gateway/local_client.h"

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

Result<Descriptor> listen_at(const std::string& path) {
  sockaddr_un address{.sun_family = AF_UNIX};
  if (path.size() >= sizeof address.sun_path)
    return fail(Fault::invalid, "{}: a socket's path has at most {} bytes", path,
                sizeof address.sun_path - 1);
  std::memcpy(address.sun_path, path.data(), path.size());
  const auto* generic = reinterpret_cast<sockaddr*>(&address);
  if (struct stat status{}; lstat(path.c_str(), &status) == 0) {
    const Descriptor probe(socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0));
    if (!S_ISSOCK(status.st_mode) || connect(probe.get(), generic, sizeof address) == 0)
      return fail(Fault::refused, "{} is in use; choose another --socket", path);
    unlink(path.c_str());
  }
  Descriptor listener(socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
  const mode_t mask = umask(S_IRWXG | S_IRWXO);
  const bool bound = bind(listener.get(), generic, sizeof address) == 0;
  umask(mask);
  if (!bound || listen(listener.get(), SOMAXCONN) != 0) return system_failure(errno, path);
  return listener;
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
  Gateway(Runtime& runtime, Relay& relay, Descriptor listener, Descriptor quit, bool one_client)
      : runtime_(runtime),
        relay_(relay),
        listener_(std::move(listener)),
        quit_(std::move(quit)),
        one_client_(one_client) {}

  Status run() {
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
  void turn() {
    const bool leaving = leave_by_ != kNever;
    relay_.send_queued();
    watched_.clear();
    relay_.watch(watched_);
    const size_t own = watched_.size();
    watched_.push_back({leaving ? -1 : quit_.get(), POLLIN, 0});
    watched_.push_back({leaving ? -1 : listener_.get(), POLLIN, 0});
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
    Descriptor socket(accept4(listener_.get(), nullptr, nullptr, SOCK_CLOEXEC));
    if (socket.valid() && clients_.size() < kMaxClients)
      clients_.push_back(std::make_shared<LocalClient>(std::move(socket), relay_));
  }

  Runtime& runtime_;
  Relay& relay_;
  const Descriptor listener_;
  const Descriptor quit_;
  const bool one_client_;
  bool had_client_ = false;
  Instant leave_by_ = kNever;
  std::vector<pollfd> watched_;
  std::vector<std::shared_ptr<LocalClient>> clients_;
};

}  // namespace

Status run_gateway(Runtime& runtime, const GatewayOptions& options) {
  const bool wants_tls =
      !options.relay.tls_psk_file.empty() || !options.relay.tls_certificates.empty();
  for (const std::string& uri : options.relay.uris) {
    if (wants_tls && !uri.starts_with("nbds"))
      return fail(Fault::invalid, "{} would not use TLS; write it as nbds://", uri);
  }
  become_safe_under_memory_pressure(runtime);
  Relay relay(runtime, options.relay);
  const Instant complain_at = runtime.now() + 2s;
  for (bool complained = false; !relay.info(); relay.poll_once()) {
    TRY(relay.failure());
    if (runtime.now() > complain_at && !std::exchange(complained, true))
      runtime.warn("waiting for a node ({})", relay.problems());
  }
  Descriptor quit = watch_quit_signals();
  TRY_ASSIGN(Descriptor listener, listen_at(options.socket_path));
  if (options.on_listening) options.on_listening();
  Status outcome =
      Gateway(runtime, relay, std::move(listener), std::move(quit), options.one_client).run();
  unlink(options.socket_path.c_str());
  return outcome;
}

}  // namespace dormouse
