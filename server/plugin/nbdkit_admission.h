// Applies Admission to nbdkit, which starts threads for each connection. A connection is checked
// twice: when it is accepted, so that a flood of connections takes no resources, and when it opens
// an export, which is when its worker threads are set aside. Any thread may call. A process has one
// NbdkitAdmission, which is never destroyed.
#pragma once

#include <pthread.h>
#include <sys/socket.h>

#include <atomic>

#include "cache/base/io_lock.h"
#include "server/frontend/admission.h"

namespace dormouse {

class NbdkitAdmission {
 public:
  NbdkitAdmission(Runtime& runtime, Admission& admission)
      : runtime_(runtime), admission_(admission) {}

  // Call before nbdkit accepts a client. Each connection starts `workers` threads.
  Status install(uint64_t workers);
  // The thread that negotiates with the client calls these. Once reserve_workers() has succeeded,
  // release_workers() must follow.
  Status reserve_workers();
  void release_workers();

 private:
  Status check_room();
  int accept(int listener, sockaddr* address, socklen_t* size, int flags);
  static int on_accept(int listener, sockaddr* address, socklen_t* size, int flags);
  static int on_thread_create(pthread_t* thread, const pthread_attr_t* attributes,
                              void* (*body)(void*), void* argument);

  Runtime& runtime_;
  Admission& admission_;
  uint64_t workers_ = 0;
  IoLock reserving_{runtime_};
  std::atomic<uint64_t> workers_to_come_ = 0;  // promised to clients, and not yet started
};

}  // namespace dormouse
