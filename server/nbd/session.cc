#include "server/nbd/session.h"

#include <libnbd.h>
#include <sys/socket.h>

#include <algorithm>
#include <cstring>
#include <optional>

#include "server/nbd/wire.h"

namespace dormouse {
namespace {

using Kind = NbdRequest::Kind;

constexpr uint32_t kRequestMagic = 0x25609513;
constexpr uint32_t kReplyMagic = 0x67446698;
constexpr uint32_t kChunkMagic = 0x668e33ef;
constexpr uint16_t kLastChunk = 1;
constexpr size_t kRequestHeaderBytes = 28;
constexpr size_t kReadChunkBytes = 256 * KiB;

enum NbdCommand : uint16_t {
  kRead = 0,
  kWrite = 1,
  kDisconnect = 2,
  kFlush = 3,
  kTrim = 4,
  kCache = 5,
  kZero = 6,
  kBlockStatus = 7
};
enum ChunkType : uint16_t { kDataChunk = 1, kBlockStatusChunk = 5, kErrorChunk = 0x8001 };

// The protocol uses Linux's numbers for these errors. Any other error is sent as EIO.
uint32_t wire_error(int error) {
  const bool known = error == 0 || error == EPERM || error == ENOMEM || error == EINVAL ||
                     error == ENOSPC || error == ENOTSUP;
  return static_cast<uint32_t>(known ? error : EIO);
}

std::optional<Kind> kind_of_command(uint16_t command) {
  switch (command) {
    case kRead:
      return Kind::read;
    case kWrite:
      return Kind::write;
    case kFlush:
      return Kind::flush;
    case kTrim:
      return Kind::trim;
    case kCache:
      return Kind::cache;
    case kZero:
      return Kind::zero;
    case kBlockStatus:
      return Kind::block_status;
    default:
      return std::nullopt;
  }
}

// libnbd's flags have the same values as the protocol's, so they need no translation.
uint32_t flags_passed_on(Kind kind, const NbdExport& server) {
  const uint32_t fua = server.can_fua ? LIBNBD_CMD_FLAG_FUA : 0U;
  if (kind == Kind::zero) return fua | LIBNBD_CMD_FLAG_NO_HOLE | LIBNBD_CMD_FLAG_FAST_ZERO;
  return kind == Kind::block_status ? LIBNBD_CMD_FLAG_REQ_ONE : fua;
}

// A backend may give extents to the byte, but qemu-img skips the whole of a sector that begins in a
// hole, and so would lose data. This function therefore reports such a sector as data. It also cuts
// the extents at the request's end, because the export may have grown since the client was told its
// size.
NbdExtents in_whole_sectors(Range asked, const NbdExtents& exact) {
  constexpr uint64_t kSector = 512;
  NbdExtents result;
  Address done = asked.begin;
  const auto extend_to = [&](Address end, uint32_t state) {
    if (end <= done) return;
    if (result.empty() || result.back().state != state) result.push_back({0, state});
    result.back().length += static_cast<uint32_t>(end - std::exchange(done, end));
  };
  Address at = asked.begin;
  for (const NbdExtent& extent : exact) {
    at = std::min(at + extent.length, asked.end);
    extend_to(at == asked.end ? at : round_down(at, kSector), extent.state);
    extend_to(std::min(round_up(at, kSector), asked.end), 0);
  }
  if (result.empty()) extend_to(asked.end, 0);
  return result;
}

std::string last_chunk_header(uint64_t cookie, ChunkType type, size_t payload_bytes) {
  return big_endian(kChunkMagic, kLastChunk, type, cookie, static_cast<uint32_t>(payload_bytes));
}

}  // namespace

NbdSession::NbdSession(Descriptor socket, NbdBackend& backend)
    : socket_(std::move(socket)), backend_(backend), size_ticket_(backend.check_size()) {}

bool NbdSession::may_take_more() const {
  // The export may have grown, and a client is told the size only once.
  if (negotiation_.stage() == NbdNegotiation::Stage::client_flags &&
      !backend_.size_checked(size_ticket_))
    return false;
  // The bound on unsent replies keeps a client that does not read them from holding up others.
  return !hung_up_ && backend_.has_room() && output_.size() - sent_ < kMaxNbdRequestBytes;
}

pollfd NbdSession::interest() const {
  const auto events =
      static_cast<short>((may_take_more() ? POLLIN : 0) | (sent_ < output_.size() ? POLLOUT : 0));
  return {events != 0 ? socket_.get() : -1, events, 0};
}

void NbdSession::receive(short events) {
  if ((events & (POLLIN | POLLHUP | POLLERR)) != 0 && may_take_more()) {
    if (input_.size() < filled_ + kReadChunkBytes) input_.resize(filled_ + kReadChunkBytes);
    const ssize_t count =
        recv(socket_.get(), &input_[filled_], input_.size() - filled_, MSG_DONTWAIT);
    if (count > 0) filled_ += static_cast<size_t>(count);
    if (count == 0 || (count < 0 && errno != EAGAIN && errno != EINTR)) hang_up();
  }
  size_t used = 0;
  for (size_t step = 1; step > 0 && may_take_more(); used += step) {
    const std::string_view rest = std::string_view(input_).substr(used, filled_ - used);
    step =
        has_opened_export() ? take_request(rest) : negotiation_.take(rest, backend_.description());
    if (negotiation_.stage() == NbdNegotiation::Stage::aborted) hang_up();
  }
  if (used == 0) return;
  filled_ -= used;
  std::memmove(input_.data(), input_.data() + used, filled_);
}

void NbdSession::send_replies() {
  if (sent_ == output_.size()) return;
  const ssize_t count =
      send(socket_.get(), &output_[sent_], output_.size() - sent_, MSG_DONTWAIT | MSG_NOSIGNAL);
  if (count < 0 && (errno == EAGAIN || errno == EINTR)) return;
  if (count < 0) hang_up();
  sent_ = count < 0 ? output_.size() : sent_ + static_cast<size_t>(count);
  if (sent_ >= output_.size() - sent_) output_.erase(0, std::exchange(sent_, 0));
}

void NbdSession::answer_without_data(uint64_t cookie, Kind kind, int error) {
  if (negotiation_.terms().structured_replies &&
      (kind == Kind::read || kind == Kind::block_status)) {
    const std::string payload = big_endian(wire_error(error), uint16_t{0});
    output_ += last_chunk_header(cookie, kErrorChunk, payload.size()) + payload;
  } else {
    output_ += big_endian(kReplyMagic, wire_error(error), cookie);
  }
}

void NbdSession::answer_read(uint64_t cookie, uint64_t offset, const std::string& data) {
  if (negotiation_.terms().structured_replies) {
    output_ += last_chunk_header(cookie, kDataChunk, sizeof offset + data.size());
    output_ += big_endian(offset);
  } else {
    output_ += big_endian(kReplyMagic, uint32_t{0}, cookie);
  }
  output_ += data;
}

void NbdSession::answer_block_status(uint64_t cookie, Range asked, bool only_one,
                                     const NbdExtents& extents) {
  std::string payload = big_endian(kAllocationContextId);
  for (const NbdExtent& extent : in_whole_sectors(asked, extents)) {
    payload += big_endian(extent.length, extent.state);
    if (only_one) break;
  }
  output_ += last_chunk_header(cookie, kBlockStatusChunk, payload.size()) + payload;
}

// Returns the errno value with which to refuse the request, or 0 if the request is valid.
int NbdSession::check_request(const NbdRequest& request) const {
  if (request.kind == Kind::flush) return 0;
  if (request.range.empty() || request.range.end > negotiation_.terms().size_bytes ||
      (request.kind == Kind::read && request.range.size() > kMaxNbdRequestBytes) ||
      (request.kind == Kind::block_status && !negotiation_.terms().block_status))
    return EINVAL;
  return request.changes_data() && backend_.description().read_only ? EPERM : 0;
}

void NbdSession::submit(uint64_t cookie, NbdRequest request) {
  const bool reads = request.kind == Kind::read;
  if (reads) request.data = std::make_shared<std::string>(request.range.size(), '\0');
  if (request.kind == Kind::block_status) request.extents = std::make_shared<NbdExtents>();
  request.done = [self = shared_from_this(), cookie, kind = request.kind, range = request.range,
                  only_one = (request.flags & LIBNBD_CMD_FLAG_REQ_ONE) != 0,
                  data = reads ? request.data : nullptr, extents = request.extents](int error) {
    --self->pending_;
    if (error == 0 && data) return self->answer_read(cookie, range.begin, *data);
    if (error == 0 && extents) return self->answer_block_status(cookie, range, only_one, *extents);
    self->answer_without_data(cookie, kind, error);
  };
  ++pending_;
  backend_.submit(std::move(request));
}

size_t NbdSession::take_request(std::string_view input) {
  if (input.size() < kRequestHeaderBytes) return 0;
  const auto command = read_big_endian<uint16_t>(input, 6);
  const auto length = read_big_endian<uint32_t>(input, 24);
  if (read_big_endian<uint32_t>(input, 0) != kRequestMagic || command == kDisconnect ||
      (command == kWrite && length > kMaxNbdRequestBytes))
    hang_up();
  const size_t size = kRequestHeaderBytes + (command == kWrite ? length : 0);
  if (hung_up_ || input.size() < size) return 0;

  const auto cookie = read_big_endian<uint64_t>(input, 8);
  const std::optional<Kind> kind = kind_of_command(command);
  NbdRequest request{.kind = kind.value_or(Kind::flush),
                     .range = Range::sized(read_big_endian<uint64_t>(input, 16), length)};
  request.flags =
      read_big_endian<uint16_t>(input, 4) & flags_passed_on(request.kind, backend_.description());
  if (const int error = kind ? check_request(request) : EINVAL; error != 0) {
    answer_without_data(cookie, request.kind, error);
    return size;
  }
  if (command == kWrite)
    request.data = std::make_shared<std::string>(input.substr(kRequestHeaderBytes, length));
  submit(cookie, std::move(request));
  return size;
}

}  // namespace dormouse
