#include "server/gateway/link.h"

#include <netinet/in.h>
#include <netinet/tcp.h>

#include "cache/base/posix.h"

namespace dormouse {
namespace {

using OwnedText = std::unique_ptr<char, decltype(&std::free)>;

std::string last_error() {
  const char* text = nbd_get_error();
  return text != nullptr ? text : "connection closed";
}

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

Result<std::unique_ptr<Link>> Link::dial(const std::string& uri, const RelayOptions& options,
                                         Purpose purpose, GatewayTag tag, Instant now) {
  std::unique_ptr<Link> link(new Link(purpose, tag, now));
  nbd_handle* nbd = link->handle();
  if (nbd == nullptr) return Status(Fault::io, last_error());
  nbd_set_opt_mode(nbd, true);
  nbd_set_full_info(nbd, true);
  nbd_set_request_structured_replies(nbd, false);
  nbd_set_pread_initialize(nbd, false);
  nbd_set_uri_allow_local_file(nbd, true);
  if (!options.tls_psk_file.empty()) nbd_set_tls_psk_file(nbd, options.tls_psk_file.c_str());
  if (!options.tls_certificates.empty())
    nbd_set_tls_certificates(nbd, options.tls_certificates.c_str());
  if (nbd_aio_connect_uri(nbd, uri.c_str()) < 0) {
    // EINVAL is also the kernel's word for a blackhole route, which may pass.
    if (nbd_get_errno() == EINVAL && last_error().find(": connect: ") == std::string::npos)
      return fail(Fault::invalid, "{}: {}", uri, last_error());
    link->die();
  }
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

void Link::die() {
  if (state_ != State::dead) problem_ = last_error();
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
  if (nbd_aio_is_dead(handle()) == 1 || nbd_aio_is_closed(handle()) == 1) return die();
  if (state_ == State::connecting && nbd_aio_is_negotiating(handle()) == 1) ask();
  if (state_ == State::asking && nbd_aio_is_connecting(handle()) != 1) read_info();
}

void Link::ask() {
  give_up_after_a_minute(nbd_aio_get_fd(handle()));
  if (tag_.gateway != 0) {
    const OwnedText volume(nbd_get_export_name(handle()), std::free);
    nbd_set_export_name(handle(), ExportName{volume.get(), tag_}.text().c_str());
  }
  state_ = State::asking;
  const nbd_completion_callback none{};
  if ((purpose_ == Purpose::scout ? nbd_aio_opt_info(handle(), none)
                                  : nbd_aio_opt_go(handle(), none)) < 0)
    die();
}

void Link::read_info() {
  nbd_handle* nbd = handle();
  const int64_t size = nbd_get_size(nbd);
  if (size < 0 || (purpose_ == Purpose::serve && nbd_aio_is_ready(nbd) != 1)) {
    state_ = State::dead;
    problem_ =
        "the server refused the export; check its name, and that TLS is used if it is required";
    return;
  }
  const OwnedText description(nbd_get_export_description(nbd), std::free);
  info_ = {.size_bytes = static_cast<uint64_t>(size),
           .sector_bytes = static_cast<uint64_t>(
               std::max<int64_t>(nbd_get_block_size(nbd, LIBNBD_SIZE_MINIMUM), 1)),
           .read_only = nbd_is_read_only(nbd) == 1,
           .multi_conn = nbd_can_multi_conn(nbd) == 1,
           .can_flush = nbd_can_flush(nbd) == 1,
           .can_fua = nbd_can_fua(nbd) == 1,
           .can_zero = nbd_can_zero(nbd) == 1,
           .can_trim = nbd_can_trim(nbd) == 1,
           .label = ExportLabel::parse(description.get())};
  state_ = State::ready;
  if (purpose_ == Purpose::serve) discard_unsent_on_close(nbd_aio_get_fd(nbd), true);
  if (purpose_ == Purpose::scout) nbd_aio_opt_abort(nbd);
}

}  // namespace dormouse
