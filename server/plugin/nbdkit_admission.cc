#include "server/plugin/nbdkit_admission.h"

#include <unistd.h>

#include <cerrno>

#include "server/plugin/import_table.h"
#include "server/plugin/nbdkit_errors.h"
#include "server/plugin/nbdkit_guard.h"
#include "server/process/listening.h"

namespace dormouse {
namespace {

// A client takes its socket, the plugin's duplicate of the socket, and both ends of nbdkit's pipe.
constexpr uint64_t kDescriptorsPerClient = 4;

NbdkitAdmission* installed_admission = nullptr;
// This thread's share of `workers_to_come_`.
thread_local uint64_t own_workers_to_come = 0;

}  // namespace

Status NbdkitAdmission::install(uint64_t workers) {
  installed_admission = this;
  workers_ = workers;
  if (!redirect_import("accept4", on_accept)) return unsupported_nbdkit("accept4");
  return redirect_import("pthread_create", on_thread_create) ? Status()
                                                             : unsupported_nbdkit("pthread_create");
}

Status NbdkitAdmission::check_room() {
  // The count of workers to come is read before the host's count of threads, so that a worker which
  // starts in between is in at least one of the two.
  return admission_.check_room({workers_to_come_ + workers_ + 1, kDescriptorsPerClient});
}

Status NbdkitAdmission::reserve_workers() {
  const IoGuard guard(reserving_);
  if (Status room = check_room(); !room.ok()) {
    admission_.note_refusal(room.message());
    return room;
  }
  own_workers_to_come = workers_;
  workers_to_come_ += workers_;
  return {};
}

void NbdkitAdmission::release_workers() {
  workers_to_come_ -= std::exchange(own_workers_to_come, 0);
}

int NbdkitAdmission::accept(int listener, sockaddr* address, socklen_t* size, int flags) {
  const int socket = accept4(listener, address, size, flags);
  const int error = errno;
  if (socket < 0 && !is_out_of_resources(error)) return socket;
  bool admitted = false;
  try {
    Status room = check_room();
    if (room.ok() && socket < 0) room = system_failure(error, "cannot accept a connection");
    admitted = room.ok();
    if (!admitted) admission_.note_refusal_at_accept(room);
  } catch (const std::exception&) {
    // If there is not enough memory for the check, there is not enough for a client.
  }
  if (admitted) return socket;
  if (socket >= 0) {
    close(socket);
  } else {
    runtime_.sleep(100ms);  // the connection is still queued, and nbdkit would spin
  }
  ignore_next_nbdkit_error();
  errno = ECONNABORTED;
  return -1;
}

int NbdkitAdmission::on_accept(int listener, sockaddr* address, socklen_t* size, int flags) {
  return installed_admission->accept(listener, address, size, flags);
}

// If a thread cannot be created, the forecast was wrong, and nbdkit drops the client.
int NbdkitAdmission::on_thread_create(pthread_t* thread, const pthread_attr_t* attributes,
                                      void* (*body)(void*), void* argument) {
  NbdkitAdmission& self = *installed_admission;
  const int error = pthread_create(thread, attributes, body, argument);
  if (own_workers_to_come > 0) {
    --own_workers_to_come;
    --self.workers_to_come_;
  }
  try {
    if (error != 0)
      self.admission_.note_refusal(
          "the host gives no more threads; raise its limit on tasks or memory, close some "
          "connections, or lower node.threads");
  } catch (const std::bad_alloc&) {
    // No exception may reach nbdkit, which logs the failure itself.
  }
  return error;
}

}  // namespace dormouse
