#include "server/relay/remote_connection.h"

#include <netinet/in.h>
#include <netinet/tcp.h>

#include "cache/base/posix.h"

namespace dormouse {
namespace {

using OwnedText = std::unique_ptr<char, decltype(&std::free)>;

// The last resort: scouts find a dead node sooner. It must outlast a spin-up, during which a node
// whose workers are all waiting reads nothing.
void give_up_after_a_minute(int socket) {
  keep_alive(socket, 5s, 11);
  const int milliseconds = 60'000;
  setsockopt(socket, IPPROTO_TCP, TCP_USER_TIMEOUT, &milliseconds, sizeof milliseconds);
}

// Or the kernel would go on sending a write that we gave up on, even after our death.
void discard_unsent_on_close(int socket, bool discard) {
  const linger value{.l_onoff = discard ? 1 : 0, .l_linger = 0};
  setsockopt(socket, SOL_SOCKET, SO_LINGER, &value, sizeof value);
}

}  // namespace

Link::~Link() {
  // Spares the server's log a reset.
  if (state_ == State::ready && nbd_aio_in_flight(handle()) == 0)
    discard_unsent_on_close(nbd_aio_get_fd(handle()), false);
}

std::unique_ptr<Link> Link::dial(RemoteServer& server, Purpose purpose, GatewayTag tag,
                                 Instant now) {
  std::unique_ptr<Link> link(new Link(server.uri(), purpose, tag, now));
  nbd_handle* nbd = link->handle();
  if (nbd == nullptr) {
    link->die();
    return link;
  }
  nbd_set_opt_mode(nbd, true);
  nbd_set_full_info(nbd, true);
  nbd_set_request_structured_replies(nbd, purpose == Purpose::serve);
  if (purpose == Purpose::serve) nbd_add_meta_context(nbd, LIBNBD_CONTEXT_BASE_ALLOCATION);
  nbd_set_pread_initialize(nbd, false);
  if (const Status started = server.start_connecting(nbd); !started.ok())
    link->die(started.message());
  link->advance(0);
  return link;
}

pollfd Link::interest() const {
  if (state_ == State::dead) return {-1, 0, 0};
  const unsigned direction = nbd_aio_get_direction(handle());
  const int events = ((direction & LIBNBD_AIO_DIRECTION_READ) != 0 ? POLLIN : 0) |
                     ((direction & LIBNBD_AIO_DIRECTION_WRITE) != 0 ? POLLOUT : 0);
  return {nbd_aio_get_fd(handle()), static_cast<short>(events), 0};
}

void Link::hold_packets(bool hold) {
  if (std::exchange(holding_, hold) == hold) return;
  const int value = hold ? 1 : 0;
  setsockopt(nbd_aio_get_fd(handle()), IPPROTO_TCP, TCP_CORK, &value, sizeof value);
}

void Link::count_traffic(uint64_t bytes) {
  // A record holds up to 16 KiB, and each header may take one of its own.
  tls_records_ += 3 + bytes / (16 * KiB);
}

Link::Renewal Link::renewal() const {
  if (!uri_.uses_certificates() || tls_records_ < 12'000'000) return Renewal::not_due;
  return tls_records_ < 14'000'000 ? Renewal::due : Renewal::overdue;
}

// libnbd gives no error number for this, only the words of GnuTLS.
bool Link::failed_verification() const {
  return problem_.find("certificate verification") != std::string::npos;
}

void Link::die(std::string why) {
  if (state_ != State::dead) problem_ = std::move(why);
  state_ = State::dead;
}

void Link::advance(short events) {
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
  // No call has failed, so libnbd's last error is about something else.
  if (nbd_aio_is_dead(handle()) == 1 || nbd_aio_is_closed(handle()) == 1)
    return die("the connection was closed");
  if (state_ == State::connecting && nbd_aio_is_negotiating(handle()) == 1) ask();
  if (state_ == State::asking && nbd_aio_is_connecting(handle()) != 1) read_info();
}

void Link::ask() {
  give_up_after_a_minute(nbd_aio_get_fd(handle()));
  if (tag_.gateway != 0)
    nbd_set_export_name(handle(), ExportName{uri_.export_name, tag_}.text().c_str());
  state_ = State::asking;
  const nbd_completion_callback none{};
  if ((purpose_ == Purpose::scout ? nbd_aio_opt_info(handle(), none)
                                  : nbd_aio_opt_go(handle(), none)) < 0)
    die();
}

void Link::read_info() {
  nbd_handle* nbd = handle();
  if (nbd_get_size(nbd) < 0 || (purpose_ == Purpose::serve && nbd_aio_is_ready(nbd) != 1)) {
    return die(
        "the server refused the export; check its name, and that TLS is used if it is required");
  }
  const OwnedText description(nbd_get_export_description(nbd), std::free);
  info_ = {NbdExport::of(nbd), ExportLabel::parse(description.get())};
  // Dormouse limits only what carries data.
  if (info_.label) info_.max_command_bytes = 4 * GiB;
  state_ = State::ready;
  if (purpose_ == Purpose::serve) discard_unsent_on_close(nbd_aio_get_fd(nbd), true);
  if (purpose_ == Purpose::scout) nbd_aio_opt_abort(nbd);
}

}  // namespace dormouse
