#include "server/plugin/admission.h"

#include <unistd.h>

#include <cerrno>

#include "server/plugin/host_limits.h"
#include "server/plugin/import_table.h"
#include "server/plugin/nbdkit_guard.h"

namespace dormouse {
namespace {

// A client takes its socket, the plugin's duplicate of the socket, and both ends of nbdkit's pipe.
constexpr uint64_t kDescriptorsPerClient = 4;
// A refusal stays a problem for long enough that monitoring sees it, but for less once clients get
// in again.
constexpr Duration kRefusalShown = 60s;
constexpr Duration kRefusalShownOnceOver = 5s;

Admission* installed_admission = nullptr;
// This thread's share of `workers_to_come_`.
thread_local uint64_t own_workers_to_come = 0;

}  // namespace

Status Admission::install(uint64_t workers) {
  installed_admission = this;
  workers_ = workers;
  if (!redirect_import("accept4", on_accept)) return unsupported_nbdkit("accept4");
  return redirect_import("pthread_create", on_thread_create) ? Status()
                                                             : unsupported_nbdkit("pthread_create");
}

Status Admission::check_room() {
  if (clients_ >= kMaxConnections)
    return fail(Fault::refused, "a node takes at most {} connections; close some", kMaxConnections);
  // The count of workers to come is read before the host's count of threads, so that a worker which
  // starts in between is in at least one of the two.
  const uint64_t threads = workers_to_come_ + workers_ + 1;
  Status room = check_host_has_room({threads, kDescriptorsPerClient});
  if (room.ok() && !runtime_.refill())
    room = fail(Fault::refused, "the host gives no more threads");
  if (room.ok()) return room;
  return fail(Fault::refused, "{}; raise that limit, close some connections, or lower node.threads",
              room.message());
}

void Admission::note_refusal(const std::string& reason) {
  const Lock lock(mutex_);
  refusal_ = reason;
  refused_at_ = runtime_.now();
  entered_since_ = false;
}

Status Admission::enter() {
  const IoGuard guard(entering_);
  if (Status room = check_room(); !room.ok()) {
    note_refusal(room.message());
    return room;
  }
  ++clients_;
  own_workers_to_come = workers_;
  workers_to_come_ += workers_;
  const Lock lock(mutex_);
  entered_since_ = true;
  return {};
}

void Admission::leave() {
  --clients_;
  workers_to_come_ -= std::exchange(own_workers_to_come, 0);
}

Problems Admission::problems() const {
  const Lock lock(mutex_);
  const Duration shown = entered_since_ ? kRefusalShownOnceOver : kRefusalShown;
  if (refusal_.empty() || runtime_.now() > refused_at_ + shown) return {};
  return {{"client-limit", "new clients are refused: " + refusal_}};
}

int Admission::accept(int listener, sockaddr* address, socklen_t* size, int flags) {
  const int socket = accept4(listener, address, size, flags);
  const int error = errno;
  if (socket < 0 && error != EMFILE && error != ENFILE && error != ENOMEM && error != ENOBUFS)
    return socket;
  bool admitted = false;
  try {
    Status room = check_room();
    if (room.ok() && socket < 0) room = system_failure(error, "cannot accept a connection");
    admitted = room.ok();
    if (!admitted) {
      note_refusal(room.message());
      log_.note("a client was refused: " + room.message());
    }
  } catch (const std::exception&) {
    // If there is not enough memory for the check, there is not enough for a client.
  }
  if (admitted) return socket;
  if (socket >= 0) {
    close(socket);
  } else {
    runtime_.sleep(100ms);  // the connection is still queued, and nbdkit would spin
  }
  ClientLog::ignore_next_nbdkit_error();
  errno = ECONNABORTED;
  return -1;
}

int Admission::on_accept(int listener, sockaddr* address, socklen_t* size, int flags) {
  return installed_admission->accept(listener, address, size, flags);
}

// If a thread cannot be created, the forecast was wrong, and nbdkit drops the client.
int Admission::on_thread_create(pthread_t* thread, const pthread_attr_t* attributes,
                                void* (*body)(void*), void* argument) {
  Admission& self = *installed_admission;
  const int error = pthread_create(thread, attributes, body, argument);
  if (own_workers_to_come > 0) {
    --own_workers_to_come;
    --self.workers_to_come_;
  }
  try {
    if (error != 0)
      self.note_refusal(
          "the host gives no more threads; raise its limit on tasks or memory, close some "
          "connections, or lower node.threads");
  } catch (const std::bad_alloc&) {
    // No exception may reach nbdkit, which logs the failure itself.
  }
  return error;
}

}  // namespace dormouse
