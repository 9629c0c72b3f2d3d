#include "cache/device/nbd_client_connection.h"

#include <libnbd.h>
#include <poll.h>

#include <array>
#include <cerrno>

namespace dormouse {
namespace {

constexpr int kGreetingLimitMilliseconds = 15'000;

// ESHUTDOWN takes precedence, because a request that met it has to be sent again.
void note_command_error(NbdClientRequest& request, int error_number) {
  if (request.error_number == 0 || error_number == ESHUTDOWN) request.error_number = error_number;
}

// NOLINTNEXTLINE(readability-non-const-parameter): libnbd dictates the signature.
int note_command_answered(void* context, int* error_number) {
  auto& request = *static_cast<NbdClientRequest*>(context);
  note_command_error(request, *error_number);
  --request.unanswered_commands;
  return 1;  // tells libnbd to retire the command
}

}  // namespace

void NbdClientConnection::CloseHandle::operator()(nbd_handle* nbd) const { nbd_close(nbd); }

Result<std::unique_ptr<NbdClientConnection>> NbdClientConnection::open(const NbdUri& uri,
                                                                       const Doorbell& cancel) {
  auto connection = std::make_unique<NbdClientConnection>();
  TRY(connection->negotiate(uri, cancel));
  return connection;
}

Status NbdClientConnection::negotiate(const NbdUri& uri, const Doorbell& cancel) {
  handle_.reset(nbd_create());
  nbd_handle* nbd = handle_.get();
  if (nbd == nullptr || nbd_add_meta_context(nbd, LIBNBD_CONTEXT_BASE_ALLOCATION) < 0)
    return last_nbd_failure().within(uri.text);
  TRY(uri.configure(nbd).within(uri.text));
  TRY(uri.start_connecting(nbd).within(uri.text));
  while (nbd_aio_is_connecting(nbd) == 1) {
    if (exchange_within(cancel, kGreetingLimitMilliseconds) != Event::socket_ready)
      return fail(Fault::io, "{} does not answer", uri.text);
    TRY(failure_.within(uri.text));
  }
  if (nbd_aio_is_ready(nbd) != 1) return fail(Fault::io, "{} refused the export", uri.text);
  // Without keep-alives, a request to a host that has lost power would be awaited for ever.
  keep_alive(nbd_aio_get_fd(nbd), std::chrono::seconds(5), 11);
  if (nbd_is_read_only(nbd) != 0) return fail(Fault::invalid, "{} is read-only", uri.text);
  export_ = NbdExport::of(nbd);
  return {};
}

void NbdClientConnection::send(NbdClientRequest& request) {
  using Kind = NbdClientRequest::Kind;
  request.unanswered_commands = 0;
  request.error_number = 0;
  request.extents.clear();
  if (request.kind == Kind::abandon_unflushed ||
      (request.kind == Kind::flush && !export_.can_flush) ||
      (request.kind == Kind::block_status && !export_.can_block_status))
    return;
  const uint64_t largest =
      request.kind == Kind::zero ? export_.max_command_bytes : export_.max_transfer_bytes;
  if (request.kind == Kind::block_status || request.range.size() <= largest)
    return send_command(request, request.range);
  for (const Range part : Pieces(request.range, largest)) send_command(request, part);
}

void NbdClientConnection::send_command(NbdClientRequest& request, Range part) {
  using Kind = NbdClientRequest::Kind;
  nbd_handle* nbd = handle_.get();
  const nbd_completion_callback answered{note_command_answered, &request, nullptr};
  const auto start = [&] {
    switch (request.kind) {
      case Kind::read:
        return nbd_aio_pread(nbd, request.range.slice(request.buffer, part).data(), part.size(),
                             part.begin, answered, 0);
      case Kind::write:
        return nbd_aio_pwrite(nbd, request.range.slice(request.data, part).data(), part.size(),
                              part.begin, answered, 0);
      case Kind::zero:
        return nbd_aio_zero(nbd, part.size(), part.begin, answered, request.flags);
      case Kind::block_status:
        return nbd_aio_block_status(nbd, part.size(), part.begin,
                                    {collect_nbd_extents, &request.extents, nullptr}, answered, 0);
      default:
        return nbd_aio_flush(nbd, answered, 0);
    }
  };
  // The count goes up first, because libnbd calls back at once if sending breaks the connection.
  const size_t with_this_command = ++request.unanswered_commands;
  if (start() >= 0) return;
  note_command_error(request, nbd_get_errno() != 0 ? nbd_get_errno() : EIO);
  if (request.unanswered_commands == with_this_command) --request.unanswered_commands;
}

NbdClientConnection::Event NbdClientConnection::exchange_within(const Doorbell& doorbell,
                                                                int milliseconds) {
  nbd_handle* nbd = handle_.get();
  const unsigned direction = nbd_aio_get_direction(nbd);
  const bool reading = (direction & LIBNBD_AIO_DIRECTION_READ) != 0;
  const bool writing = (direction & LIBNBD_AIO_DIRECTION_WRITE) != 0;
  const auto events = static_cast<short>((reading ? POLLIN : 0) | (writing ? POLLOUT : 0));
  std::array<pollfd, 2> watched{{{nbd_aio_get_fd(nbd), events}, {doorbell.descriptor(), POLLIN}}};
  if (poll(watched.data(), watched.size(), milliseconds) == 0) return Event::timed_out;
  // Answers come first: a server that cannot send them may stop reading. An error on the socket
  // goes to libnbd like any other event, so that libnbd finds its cause.
  if (const int ready = watched[0].revents; ready != 0) {
    const bool receive = reading && (ready & ~POLLOUT) != 0;
    if ((receive ? nbd_aio_notify_read(nbd) : nbd_aio_notify_write(nbd)) < 0)
      failure_ = last_nbd_failure();
  }
  return watched[1].revents != 0 ? Event::rung : Event::socket_ready;
}

Status NbdClientConnection::health() const {
  TRY(failure_);
  const bool lost = nbd_aio_is_dead(handle_.get()) == 1 || nbd_aio_is_closed(handle_.get()) == 1;
  return lost ? Status(Fault::io, "connection closed") : Status();
}

}  // namespace dormouse
