#include "server/frontend/process.h"

#include <malloc.h>
#include <semaphore.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#include <csignal>
#include <future>
#include <thread>

#include "cache/base/posix.h"

namespace dormouse {
namespace {

// A clean stop is never needed for safety, so after this long the process exits without waiting for
// a hung disk.
constexpr Duration kStopLimit = 15s;

sem_t quit_requested;

sigset_t only_hangup() {
  sigset_t signals;
  sigemptyset(&signals);
  sigaddset(&signals, SIGHUP);
  return signals;
}

}  // namespace

void defer_hangup() {
  const sigset_t signals = only_hangup();
  pthread_sigmask(SIG_BLOCK, &signals, nullptr);
}

// Every thread is created now, since the host may have none to give when a signal comes.
void take_over_signals(std::function<Status()> stop, std::function<void()> reload) {
  sem_init(&quit_requested, 0, 0);
  std::promise<void> stopping;
  std::thread([begun = stopping.get_future()] {
    begun.wait();
    std::this_thread::sleep_for(kStopLimit);
    fmt::print(stderr,
               "dormouse: a device or a hook does not answer; stopping without it. The next "
               "start recovers.\n");
    _exit(1);
  }).detach();
  std::thread([stop = std::move(stop), stopping = std::move(stopping)]() mutable {
    while (sem_wait(&quit_requested) != 0) {
    }
    notify_service_manager("STOPPING=1");
    stopping.set_value();
    _exit(stop().ok() ? 0 : 1);
  }).detach();
  std::thread([reload = std::move(reload)] {
    const sigset_t signals = only_hangup();
    for (int number = 0;;) {
      if (sigwait(&signals, &number) == 0) reload();
    }
  }).detach();

  struct sigaction action {};
  action.sa_handler = [](int) { sem_post(&quit_requested); };
  action.sa_flags = SA_RESTART;
  for (const int number : {SIGINT, SIGQUIT, SIGTERM}) sigaction(number, &action, nullptr);
}

void bound_allocator() {
  // This is large enough that the buffers of ordinary requests and sets are reused without page
  // faults.
  constexpr int kKeptBytes = 4 * MiB;
  mallopt(M_ARENA_MAX, 3);
  mallopt(M_MMAP_THRESHOLD, kKeptBytes);
  mallopt(M_TRIM_THRESHOLD, kKeptBytes);
}

void raise_descriptor_limit() {
  rlimit files{};
  if (getrlimit(RLIMIT_NOFILE, &files) != 0) return;
  files.rlim_cur = std::max(files.rlim_cur, std::min<rlim_t>(files.rlim_max, 16384));
  setrlimit(RLIMIT_NOFILE, &files);
}

void notify_service_manager(const char* state) {
  const char* path = secure_getenv("NOTIFY_SOCKET");
  sockaddr_un address{.sun_family = AF_UNIX};
  if (path == nullptr || std::strlen(path) >= sizeof address.sun_path) return;
  std::memcpy(address.sun_path, path, std::strlen(path));
  if (path[0] == '@') address.sun_path[0] = '\0';
  const Descriptor datagram(socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0));
  sendto(datagram.get(), state, std::strlen(state), MSG_NOSIGNAL,
         reinterpret_cast<sockaddr*>(&address),
         static_cast<socklen_t>(offsetof(sockaddr_un, sun_path) + std::strlen(path)));
}

bool stderr_is_discarded() {
  struct stat error {};
  struct stat null {};
  return fstat(STDERR_FILENO, &error) != 0 ||
         (stat("/dev/null", &null) == 0 && S_ISCHR(error.st_mode) && error.st_rdev == null.st_rdev);
}

}  // namespace dormouse
