// Refuses new clients while the host has no room for them. A connection is checked twice: when it
// is accepted, so that a flood of connections takes no resources, and when it opens an export,
// which is when its worker threads are set aside. Any thread may call. A process has one Admission,
// which is never destroyed.
#pragma once

#include <pthread.h>
#include <sys/socket.h>

#include <atomic>

#include "cache/base/io_lock.h"
#include "cache/base/problem.h"
#include "server/plugin/client_log.h"
#include "server/plugin/thread_reserve.h"

namespace dormouse {

class Admission {
 public:
  static constexpr uint64_t kMaxConnections = 1024;

  Admission(ThreadReserve& runtime, ClientLog& log) : runtime_(runtime), log_(log) {}

  // Call before nbdkit accepts a client. Each connection starts `workers` threads.
  Status install(uint64_t workers);
  // The thread that negotiates with the client calls these. Once enter() has succeeded, leave()
  // must follow.
  Status enter();
  void leave();
  Problems problems() const;

 private:
  Status check_room();
  void note_refusal(const std::string& reason);
  int accept(int listener, sockaddr* address, socklen_t* size, int flags);
  static int on_accept(int listener, sockaddr* address, socklen_t* size, int flags);
  static int on_thread_create(pthread_t* thread, const pthread_attr_t* attributes,
                              void* (*body)(void*), void* argument);

  ThreadReserve& runtime_;
  ClientLog& log_;
  uint64_t workers_ = 0;
  IoLock entering_{runtime_};
  std::atomic<uint64_t> clients_ = 0;
  std::atomic<uint64_t> workers_to_come_ = 0;  // promised to clients, and not yet started

  mutable Mutex mutex_;
  std::string refusal_ GUARDED_BY(mutex_);
  Instant refused_at_ GUARDED_BY(mutex_);
  bool entered_since_ GUARDED_BY(mutex_) = false;
};

}  // namespace dormouse
