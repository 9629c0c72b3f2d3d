#include "server/plugin/nbdkit_guard.h"

#include <dlfcn.h>
#include <gnutls/gnutls.h>
#include <poll.h>
#include <sys/socket.h>
#include <unistd.h>

#include <cerrno>
#include <thread>

#include "cache/base/runtime.h"
#include "server/plugin/import_table.h"

namespace dormouse {
namespace {

constexpr std::chrono::milliseconds kNegotiationSilenceLimit = 60s;

thread_local int last_socket = -1;
thread_local bool is_negotiating = false;

// Shuts the socket after a real error, since anything sent later would follow a gap in the stream.
// Returns false if the call need only be repeated.
bool shut_after_error(int socket) {
  if (errno == EINTR || errno == EAGAIN) return false;
  shutdown(socket, SHUT_RDWR);
  return true;
}

ssize_t observed_send(int socket, const void* data, size_t size, int flags) {
  last_socket = socket;
  return send(socket, data, size, flags);
}

ssize_t guarded_send(int socket, const void* data, size_t size, int flags) {
  const ssize_t sent = observed_send(socket, data, size, flags);
  return sent < 0 && shut_after_error(socket) ? static_cast<ssize_t>(size) : sent;
}

// During negotiation there are no workers, so it is safe to report a failure. The end of the stream
// must be reported as one, because nbdkit's handshake overlooks it and would act on the last option
// again.
ssize_t read_in_negotiation(int socket, void* data, size_t size) {
  pollfd watched{socket, POLLIN, 0};
  const int ready = poll(&watched, 1, static_cast<int>(kNegotiationSilenceLimit.count()));
  if (ready == 0) errno = ETIMEDOUT;
  if (ready <= 0) return -1;
  const ssize_t count = read(socket, data, size);
  if (count != 0) return count;
  errno = ECONNRESET;
  return -1;
}

ssize_t guarded_read(int socket, void* data, size_t size) {
  if (is_negotiating) return read_in_negotiation(socket, data, size);
  const ssize_t count = read(socket, data, size);
  return count < 0 && shut_after_error(socket) ? 0 : count;
}

// nbdkit calls this when a client stops in the middle of a request. It holds the connection's
// status lock here, so no further worker can pass its check during the sleep, and the workers that
// have passed cannot block once the socket is shut.
int guarded_shutdown(int socket, int how) {
  const int outcome = shutdown(socket, how == SHUT_WR ? SHUT_RDWR : how);
  if (how == SHUT_WR) std::this_thread::sleep_for(2s);
  return outcome;
}

// nbdkit closes both directions only after the workers have ended.
int guarded_bye(gnutls_session_t session, gnutls_close_request_t how) {
  if (how != GNUTLS_SHUT_WR) return gnutls_bye(session, how);
  shutdown(gnutls_transport_get_int(session), SHUT_RDWR);
  return GNUTLS_E_SUCCESS;
}

}  // namespace

Status unsupported_nbdkit(std::string_view call) {
  return fail(Fault::invalid,
              "this build of nbdkit is not supported: its calls of {} cannot be redirected", call);
}

Status install_nbdkit_guard() {
  // The first stable release with this function is also the first with the fix.
  const bool fixed = dlsym(RTLD_DEFAULT, "nbdkit_disconnect") != nullptr;
  if (!redirect_import("send", fixed ? observed_send : guarded_send))
    return unsupported_nbdkit("send");
  if (fixed) return {};
  if (!redirect_import("read", guarded_read)) return unsupported_nbdkit("read");
  if (!redirect_import("shutdown", guarded_shutdown)) return unsupported_nbdkit("shutdown");
  // An nbdkit without TLS does not import this function.
  redirect_import("gnutls_bye", guarded_bye);
  return {};
}

int current_client_socket() { return last_socket; }

void set_negotiating(bool negotiating) { is_negotiating = negotiating; }

}  // namespace dormouse
