#pragma once

#include <pthread.h>
#include <sys/socket.h>

#include <atomic>

#include "cache/base/io_lock.h"
#include "cache/base/problem.h"
#include "server/plugin/client_log.h"
#include "server/plugin/thread_reserve.h"

namespace dormouse {

// Refuses new clients while the host has no room for them. A connection is looked at twice: when
// it is accepted, so that a flood takes nothing, and when it opens an export, which is when its
// workers are set aside. Thread-safe. There is one in a process, and it is never destroyed.
class Admission {
 public:
  Admission(ThreadReserve& runtime, ClientLog& log) : runtime_(runtime), log_(log) {}

  // Call before nbdkit accepts a client. Each connection starts `workers` threads.
  Status install(uint64_t workers);
  // Both are for the thread that negotiates with the client. After enter() succeeds, leave() must
  // follow.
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
  std::atomic<uint64_t> workers_to_come_ = 0;  // of clients that have entered

  mutable Mutex mutex_;
  std::string refusal_ GUARDED_BY(mutex_);
  Instant refused_at_ GUARDED_BY(mutex_);
  bool entered_since_ GUARDED_BY(mutex_) = false;
};

}  // namespace dormouse
