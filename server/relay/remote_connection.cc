#include "server/relay/remote_connection.h"

#include <gnutls/gnutls.h>
#include <netinet/in.h>
#include <netinet/tcp.h>

#include "cache/base/posix.h"

namespace dormouse {
namespace {

using OwnedText = std::unique_ptr<char, decltype(&std::free)>;

// This timeout is the last resort, since probes find a dead node sooner. It must outlast a spin-up,
// because a node whose workers all wait for the disk reads nothing from its sockets.
void give_up_after_a_minute(int socket) {
  keep_alive(socket, 5s, 11);
  const int milliseconds = 60'000;
  setsockopt(socket, IPPROTO_TCP, TCP_USER_TIMEOUT, &milliseconds, sizeof milliseconds);
}

// Without this option the kernel would go on sending a write that the relay has given up on, even
// after the process has died.
void discard_unsent_on_close(int socket, bool discard) {
  const linger value{.l_onoff = discard ? 1 : 0, .l_linger = 0};
  setsockopt(socket, SOL_SOCKET, SO_LINGER, &value, sizeof value);
}

}  // namespace

RemoteConnection::~RemoteConnection() {
  // An idle connection is closed in the ordinary way, so that the server does not log a reset.
  if (state_ == State::ready && nbd_aio_in_flight(handle()) == 0)
    discard_unsent_on_close(nbd_aio_get_fd(handle()), false);
}

std::unique_ptr<RemoteConnection> RemoteConnection::dial(RemoteServer& server, Purpose purpose,
                                                         GatewayTag tag, Instant now) {
  std::unique_ptr<RemoteConnection> connection(
      new RemoteConnection(server.uri(), purpose, tag, now));
  nbd_handle* nbd = connection->handle();
  if (nbd == nullptr) {
    connection->die();
    return connection;
  }
  nbd_set_opt_mode(nbd, true);
  nbd_set_full_info(nbd, true);
  nbd_set_request_structured_replies(nbd, purpose == Purpose::serve);
  if (purpose == Purpose::serve) nbd_add_meta_context(nbd, LIBNBD_CONTEXT_BASE_ALLOCATION);
  nbd_set_pread_initialize(nbd, false);
  if (const Status started = server.start_connecting(nbd); !started.ok())
    connection->die(started.message());
  connection->advance(0);
  return connection;
}

pollfd RemoteConnection::interest() const {
  if (state_ == State::dead) return {-1, 0, 0};
  const unsigned direction = nbd_aio_get_direction(handle());
  const int events = ((direction & LIBNBD_AIO_DIRECTION_READ) != 0 ? POLLIN : 0) |
                     ((direction & LIBNBD_AIO_DIRECTION_WRITE) != 0 ? POLLOUT : 0);
  return {nbd_aio_get_fd(handle()), static_cast<short>(events), 0};
}

void RemoteConnection::hold_packets(bool hold) {
  if (std::exchange(holding_, hold) == hold) return;
  const int value = hold ? 1 : 0;
  setsockopt(nbd_aio_get_fd(handle()), IPPROTO_TCP, TCP_CORK, &value, sizeof value);
}

int RemoteConnection::start_command(const NbdRequest& request, Range part,
                                    nbd_completion_callback completion) {
  nbd_handle* nbd = handle();
  char* data = request.data ? request.data->data() + (part.begin - request.range.begin) : nullptr;
  count_traffic(data != nullptr ? part.size() : 0);
  int64_t cookie = 0;
  switch (request.kind) {
    case NbdRequest::Kind::read:
      cookie = nbd_aio_pread(nbd, data, part.size(), part.begin, completion, 0);
      break;
    case NbdRequest::Kind::write:
      cookie = nbd_aio_pwrite(nbd, data, part.size(), part.begin, completion, request.flags);
      break;
    case NbdRequest::Kind::zero:
      if ((request.flags & LIBNBD_CMD_FLAG_FAST_ZERO) != 0 && !info_.can_fast_zero) return ENOTSUP;
      cookie = nbd_aio_zero(nbd, part.size(), part.begin, completion, request.flags);
      break;
    case NbdRequest::Kind::trim:
      cookie = nbd_aio_trim(nbd, part.size(), part.begin, completion, request.flags);
      break;
    case NbdRequest::Kind::flush:
      if (!info_.can_flush) return 0;
      cookie = nbd_aio_flush(nbd, completion, 0);
      break;
    case NbdRequest::Kind::cache:
      if (!info_.can_cache) return 0;
      cookie = nbd_aio_cache(nbd, part.size(), part.begin, completion, 0);
      break;
    case NbdRequest::Kind::block_status:
      request.extents->clear();
      if (!info_.can_block_status) return 0;
      count_traffic(MiB);  // a generous guess at the reply's size
      cookie = nbd_aio_block_status(nbd, part.size(), part.begin,
                                    {collect_nbd_extents, request.extents.get(), nullptr},
                                    completion, request.flags);
      break;
  }
  if (cookie > 0) return EINPROGRESS;
  return nbd_aio_is_dead(nbd) == 1 || nbd_aio_is_closed(nbd) == 1 ? ENOTCONN : EINVAL;
}

void RemoteConnection::count_traffic(uint64_t bytes) {
  // A TLS record holds up to 16 KiB, and each NBD header may take a record of its own.
  tls_records_ += 3 + bytes / (16 * KiB);
}

RemoteConnection::Renewal RemoteConnection::renewal() const {
  if (!uri_.uses_certificates() || tls_records_ < 12'000'000) return Renewal::not_due;
  return tls_records_ < 14'000'000 ? Renewal::due : Renewal::overdue;
}

// libnbd reports a failed TLS handshake with no error number, and passes on only GnuTLS's
// description of the error. So GnuTLS is asked how it describes this one.
bool RemoteConnection::failed_verification() const {
  return problem_.find(gnutls_strerror(GNUTLS_E_CERTIFICATE_VERIFICATION_ERROR)) !=
         std::string::npos;
}

void RemoteConnection::die(std::string why) {
  if (state_ != State::dead) problem_ = std::move(why);
  state_ = State::dead;
}

void RemoteConnection::advance(short events) {
  if (state_ == State::dead) return;
  const auto wants = [&](unsigned direction) {
    return (nbd_aio_get_direction(handle()) & direction) != 0;
  };
  constexpr short kTrouble = POLLERR | POLLHUP;
  if ((events & (POLLIN | kTrouble)) != 0 && wants(LIBNBD_AIO_DIRECTION_READ) &&
      nbd_aio_notify_read(handle()) < 0)
    return die();
  if ((events & (POLLOUT | kTrouble)) != 0 && wants(LIBNBD_AIO_DIRECTION_WRITE) &&
      nbd_aio_notify_write(handle()) < 0)
    return die();
  // No call has failed here, so libnbd's last error would be about something else.
  if (nbd_aio_is_dead(handle()) == 1 || nbd_aio_is_closed(handle()) == 1)
    return die("the connection was closed");
  if (state_ == State::connecting && nbd_aio_is_negotiating(handle()) == 1) ask();
  if (state_ == State::asking && nbd_aio_is_connecting(handle()) != 1) read_info();
}

void RemoteConnection::ask() {
  give_up_after_a_minute(nbd_aio_get_fd(handle()));
  if (tag_.gateway != 0)
    nbd_set_export_name(handle(), ExportName{uri_.export_name, tag_}.text().c_str());
  state_ = State::asking;
  const nbd_completion_callback none{};
  if ((purpose_ == Purpose::probe ? nbd_aio_opt_info(handle(), none)
                                  : nbd_aio_opt_go(handle(), none)) < 0)
    die();
}

void RemoteConnection::read_info() {
  nbd_handle* nbd = handle();
  if (nbd_get_size(nbd) < 0 || (purpose_ == Purpose::serve && nbd_aio_is_ready(nbd) != 1)) {
    return die(
        "the server refused the export; check its name, and that TLS is used if it is required");
  }
  const OwnedText description(nbd_get_export_description(nbd), std::free);
  info_ = {NbdExport::of(nbd), ExportLabel::parse(description.get())};
  // A Dormouse node limits the size of reads and writes only, and takes larger zeroes and trims.
  if (info_.label) info_.max_command_bytes = 4 * GiB;
  state_ = State::ready;
  if (purpose_ == Purpose::serve) discard_unsent_on_close(nbd_aio_get_fd(nbd), true);
  if (purpose_ == Purpose::probe) nbd_aio_opt_abort(nbd);
}

}  // namespace dormouse
