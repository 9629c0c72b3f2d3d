#include "server/relay/remote_server.h"

#include <libnbd.h>
#include <netdb.h>
#include <unistd.h>

#include <condition_variable>
#include <csignal>
#include <cstring>
#include <mutex>
#include <thread>

#include "cache/device/nbd_export.h"

namespace dormouse {

// The lookup thread is detached, and is not one of the Runtime's, because a lookup cannot be
// interrupted and must not hold up an exit.
struct RemoteServer::Lookups {
  static Status start(const std::shared_ptr<Lookups>& lookups, const NbdUri& uri) {
    // The new thread blocks every signal, so that signals go to the threads that expect them.
    sigset_t all;
    sigset_t before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    Status started;
    try {
      std::thread([lookups, uri] { lookups->run(uri); }).detach();
    } catch (const std::system_error& error) {
      started = fail(Fault::io, "cannot start a thread to look up {}: {}", uri.host, error.what());
    }
    pthread_sigmask(SIG_SETMASK, &before, nullptr);
    return started;
  }

  void run(const NbdUri& uri) {
    std::unique_lock lock(mutex);
    while (!ended) {
      lock.unlock();
      Result<std::vector<Address>> found = look_up(uri);
      lock.lock();
      problem = found.status();
      if (found.ok()) addresses = std::move(*found);
      wanted = false;
      changed.wait_for(lock, std::chrono::seconds(1), [&] { return ended; });
      changed.wait(lock, [&] { return wanted || ended; });
    }
  }

  // Each call also asks for a new lookup, in case the name has moved.
  Result<Address> address(size_t index) {
    const std::lock_guard lock(mutex);
    wanted = true;
    changed.notify_one();
    if (addresses.empty()) return problem;
    return addresses[index % addresses.size()];
  }

  const pid_t process = getpid();
  std::mutex mutex;
  std::condition_variable changed;
  std::vector<Address> addresses;
  Status problem{Fault::timeout, "its name is still being looked up"};
  bool wanted = false;
  bool ended = false;
};

Result<std::vector<RemoteServer::Address>> RemoteServer::look_up(const NbdUri& uri, int flags) {
  const addrinfo hints{.ai_flags = flags | AI_NUMERICSERV, .ai_socktype = SOCK_STREAM};
  addrinfo* list = nullptr;
  const int error = getaddrinfo(uri.host.c_str(), std::to_string(uri.port).c_str(), &hints, &list);
  if (error != 0) return fail(Fault::io, "cannot look up {}: {}", uri.host, gai_strerror(error));
  std::vector<Address> addresses;
  for (const addrinfo* entry = list; entry != nullptr; entry = entry->ai_next) {
    Address& address = addresses.emplace_back();
    address.size = entry->ai_addrlen;
    std::memcpy(&address.storage, entry->ai_addr, entry->ai_addrlen);
  }
  freeaddrinfo(list);
  return addresses;
}

Result<std::unique_ptr<RemoteServer>> RemoteServer::open(const std::string& uri,
                                                         const TlsCredentials& credentials) {
  TRY_ASSIGN(NbdUri parsed, NbdUri::parse_for_connecting(uri, credentials));
  std::unique_ptr<RemoteServer> server(new RemoteServer(std::move(parsed)));
  if (server->uri_.transport == NbdUri::Transport::tcp &&
      !look_up(server->uri_, AI_NUMERICHOST).ok()) {
    server->lookups_ = std::make_shared<Lookups>();
    TRY(Lookups::start(server->lookups_, server->uri_));
  }
  return server;
}

RemoteServer::~RemoteServer() {
  if (!lookups_ || lookups_->process != getpid()) return;
  const std::lock_guard lock(lookups_->mutex);
  lookups_->ended = true;
  lookups_->changed.notify_one();
}

// A node opens its remote disks before nbdkit forks, and the lookup thread stays behind in the
// parent. The child starts its own.
Status RemoteServer::restart_lookups() {
  auto fresh = std::make_shared<Lookups>();
  if (const std::unique_lock lock(lookups_->mutex, std::try_to_lock); lock.owns_lock())
    fresh->addresses = lookups_->addresses;
  TRY(Lookups::start(fresh, uri_));
  lookups_ = std::move(fresh);
  return {};
}

Status RemoteServer::start_connecting(nbd_handle* nbd) {
  TRY(uri_.configure(nbd));
  if (!lookups_) return uri_.start_connecting(nbd);
  if (lookups_->process != getpid()) TRY(restart_lookups());
  TRY_ASSIGN(const Address address, lookups_->address(address_index_));
  return nbd_aio_connect(nbd, address.generic(), address.size) == 0 ? Status() : last_nbd_failure();
}

}  // namespace dormouse
