#include "server/nbd/messages.h"

#include <algorithm>
#include <array>
#include <cerrno>
#include <optional>

#include "server/nbd/wire.h"

namespace dormouse {
namespace {

using Kind = NbdCommand::Kind;

constexpr uint32_t kRequestMagic = 0x25609513;
constexpr uint32_t kReplyMagic = 0x67446698;
constexpr uint32_t kChunkMagic = 0x668e33ef;
constexpr size_t kChunkHeaderBytes = 20;
constexpr size_t kExtentBytes = 8;
constexpr uint16_t kDisconnect = 2;
// Clients are told of kMaxNbdRequestBytes. Those that never ask get as far as they do with nbdkit.
constexpr uint64_t kMaxToleratedBytes = 2 * kMaxNbdRequestBytes;

enum ChunkType : uint16_t { kDataChunk = 1, kBlockStatusChunk = 5, kErrorChunk = 0x8001 };

// The index is the command's number in the protocol.
constexpr std::array<std::optional<Kind>, 8> kKindOfCommand{
    Kind::read, Kind::write, std::nullopt, Kind::flush,
    Kind::trim, Kind::cache, Kind::zero,   Kind::block_status};

// The protocol lets a client set FUA on any command.
uint32_t valid_flags(Kind kind, const NbdTerms& terms) {
  uint32_t flags = LIBNBD_CMD_FLAG_FUA;
  if (kind == Kind::read && terms.structured_replies) flags |= LIBNBD_CMD_FLAG_DF;
  if (kind == Kind::zero) flags |= LIBNBD_CMD_FLAG_NO_HOLE | LIBNBD_CMD_FLAG_FAST_ZERO;
  if (kind == Kind::block_status) flags |= LIBNBD_CMD_FLAG_REQ_ONE;
  return flags;
}

int refusal_of(const RequestHeader& request, uint64_t offset, uint32_t length,
               const NbdTerms& terms) {
  const Kind kind = request.kind;
  const bool writes = kind == Kind::write || kind == Kind::zero;
  if ((request.flags & ~valid_flags(kind, terms)) != 0) return EINVAL;
  if (kind == Kind::flush) return 0;
  if (terms.read_only && (writes || kind == Kind::trim)) return EPERM;
  if (length == 0 || (kind == Kind::read && length > kMaxToleratedBytes) ||
      (kind == Kind::block_status && !terms.block_status))
    return EINVAL;
  if (offset > terms.size_bytes || length > terms.size_bytes - offset)
    return writes ? ENOSPC : EINVAL;
  return 0;
}

// The protocol uses Linux's numbers for these errors. Any other error is sent as EIO.
uint32_t wire_error(int error) {
  const bool known = error == 0 || error == EPERM || error == ENOMEM || error == EINVAL ||
                     error == ENOSPC || error == ENOTSUP;
  return static_cast<uint32_t>(known ? error : EIO);
}

// `fields` are the start of the payload, and `data_bytes` more will follow them.
template <class... Integers>
size_t write_chunk(MutableBytes out, uint64_t cookie, ChunkType type, bool is_last,
                   uint64_t data_bytes, Integers... fields) {
  const auto payload_bytes = static_cast<uint32_t>((sizeof fields + ...) + data_bytes);
  return write_big_endian(out, kChunkMagic, static_cast<uint16_t>(is_last), type, cookie,
                          payload_bytes, fields...);
}

}  // namespace

Result<RequestHeader> parse_request(std::string_view input, const NbdTerms& terms) {
  if (read_big_endian<uint32_t>(input, 0) != kRequestMagic)
    return fail(Fault::invalid, "it sent something other than a request");
  const auto command = read_big_endian<uint16_t>(input, 6);
  const auto offset = read_big_endian<uint64_t>(input, 16);
  const auto length = read_big_endian<uint32_t>(input, 24);
  const bool known = command < kKindOfCommand.size() && kKindOfCommand.at(command).has_value();
  const Kind kind = known ? kKindOfCommand.at(command).value_or(Kind::flush) : Kind::flush;
  if (kind == Kind::write && length > kMaxToleratedBytes)
    return fail(Fault::invalid, "it sent a write of {}", format_size(length));

  RequestHeader request{.cookie = read_big_endian<uint64_t>(input, 8),
                        .kind = kind,
                        .flags = read_big_endian<uint16_t>(input, 4),
                        .disconnects = command == kDisconnect};
  request.refusal = known ? refusal_of(request, offset, length, terms) : EINVAL;
  if (request.refusal == 0 && kind != Kind::flush) {
    request.range = Range::sized(offset, length);
  } else if (kind == Kind::write) {
    request.range = Range::sized(0, length);
  }
  return request;
}

Bytes write_plain_reply(MutableBytes out, const NbdTerms& terms, const RequestHeader& request,
                        int error_number) {
  const uint32_t error = wire_error(error_number);
  if (terms.structured_replies &&
      (request.kind == Kind::read || request.kind == Kind::block_status)) {
    constexpr uint16_t kMessageBytes = 0;
    return out.first(write_chunk(out, request.cookie, kErrorChunk, true, 0, error, kMessageBytes));
  }
  return out.first(write_big_endian(out, kReplyMagic, error, request.cookie));
}

Bytes write_read_header(MutableBytes out, const NbdTerms& terms, const RequestHeader& request,
                        Range part, bool is_last_part) {
  if (!terms.structured_replies) return write_plain_reply(out, terms, request, 0);
  return out.first(
      write_chunk(out, request.cookie, kDataChunk, is_last_part, part.size(), part.begin));
}

Bytes write_block_status_reply(MutableBytes out, const RequestHeader& request,
                               const NbdExtents& extents) {
  const size_t room = (out.size() - kChunkHeaderBytes - sizeof kAllocationContextId) / kExtentBytes;
  const bool only_one = (request.flags & LIBNBD_CMD_FLAG_REQ_ONE) != 0;
  const size_t count = std::min(extents.size(), only_one ? 1 : room);
  size_t size = write_chunk(out, request.cookie, kBlockStatusChunk, true, count * kExtentBytes,
                            kAllocationContextId);
  for (size_t i = 0; i < count; ++i)
    size += write_big_endian(out.subspan(size), extents[i].length, extents[i].state);
  return out.first(size);
}

size_t block_status_reply_bytes(const RequestHeader& request) {
  if ((request.flags & LIBNBD_CMD_FLAG_REQ_ONE) != 0) return kPageBytes;
  return std::clamp(request.range.size() / 512 * kExtentBytes, kPageBytes, 128 * KiB);
}

}  // namespace dormouse
