#include "server/nbd/session.h"

#include <sys/socket.h>

namespace dormouse {
namespace {

using Kind = RelayRequest::Kind;

constexpr uint64_t kOptionReplyMagic = 0x3e889045565a9;
constexpr uint32_t kRequestMagic = 0x25609513;
constexpr uint32_t kReplyMagic = 0x67446698;
constexpr uint32_t kChunkMagic = 0x668e33ef;
constexpr uint16_t kLastChunk = 1;
constexpr std::string_view kAllocationContext = LIBNBD_CONTEXT_BASE_ALLOCATION;
constexpr uint32_t kAllocationContextId = 1;
constexpr size_t kOptionHeaderBytes = 16;
constexpr size_t kRequestHeaderBytes = 28;
constexpr size_t kMaxOptionBytes = 8 * KiB;
constexpr size_t kReadChunkBytes = 256 * KiB;

enum Option : uint32_t {
  kExportName = 1,
  kAbort = 2,
  kList = 3,
  kInfo = 6,
  kGo = 7,
  kStructuredReplies = 8,
  kListMetaContexts = 9,
  kSetMetaContexts = 10
};
enum OptionReply : uint32_t {
  kAck = 1,
  kServer = 2,
  kInformation = 3,
  kMetaContext = 4,
  kUnsupported = 0x80000001,
  kInvalidOption = 0x80000003
};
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

template <class T>
T get(std::string_view input, size_t offset) {
  uint64_t value = 0;
  for (size_t i = 0; i < sizeof(T); ++i)
    value = value << 8 | static_cast<uint8_t>(input[offset + i]);
  return static_cast<T>(value);
}

template <class... Integers>
std::string big_endian(Integers... values) {
  std::string bytes;
  const auto put = [&](auto value) {
    for (size_t i = sizeof value; i-- > 0;)
      bytes += static_cast<char>(static_cast<uint64_t>(value) >> (8 * i));
  };
  (put(values), ...);
  return bytes;
}

// The protocol's numbers for these are Linux's.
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

// libnbd's numbers for the flags are the protocol's.
uint32_t flags_passed_on(Kind kind, const ExportInfo& server) {
  const uint32_t fua = server.can_fua ? LIBNBD_CMD_FLAG_FUA : 0U;
  if (kind == Kind::zero) return fua | LIBNBD_CMD_FLAG_NO_HOLE | LIBNBD_CMD_FLAG_FAST_ZERO;
  return kind == Kind::block_status ? LIBNBD_CMD_FLAG_REQ_ONE : fua;
}

// Removes a string, and the length that precedes it, from the front of `data`.
std::optional<std::string_view> take_string(std::string_view& data) {
  if (data.size() < 4 || data.size() - 4 < get<uint32_t>(data, 0)) return std::nullopt;
  const std::string_view text = data.substr(4, get<uint32_t>(data, 0));
  data.remove_prefix(4 + text.size());
  return text;
}

// Nothing if the option is malformed.
std::optional<std::vector<std::string_view>> meta_context_queries(std::string_view data) {
  if (!take_string(data) || data.size() < 4) return std::nullopt;
  const auto count = get<uint32_t>(data, 0);
  data.remove_prefix(4);
  std::vector<std::string_view> queries;
  while (const auto query = take_string(data)) queries.push_back(*query);
  if (!data.empty() || queries.size() != count) return std::nullopt;
  return queries;
}

// A node gives extents to the byte, but qemu-img skips the whole of a sector that begins in a hole,
// and so would lose data. Here such a sector is data. The extents are also cut at the request's
// end, for the volume may have grown since the client was told its size.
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

LocalClient::LocalClient(Descriptor socket, Relay& relay)
    : socket_(std::move(socket)),
      relay_(relay),
      size_ticket_(relay.check_size()),
      output_("NBDMAGICIHAVEOPT" + big_endian(uint16_t{3})) {}

// A client that does not read its replies holds up nobody else.
bool LocalClient::may_take_more() const {
  // The volume may have grown, and a client is told its size only once.
  if (stage_ == Stage::flags && !relay_.size_checked(size_ticket_)) return false;
  return stage_ != Stage::over && relay_.has_room() &&
         output_.size() - sent_ < Relay::kMaxRequestBytes;
}

pollfd LocalClient::interest() const {
  const auto events =
      static_cast<short>((may_take_more() ? POLLIN : 0) | (sent_ < output_.size() ? POLLOUT : 0));
  return {events != 0 ? socket_.get() : -1, events, 0};
}

void LocalClient::receive(short events) {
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
    step = stage_ == Stage::flags     ? take_flags(rest)
           : stage_ == Stage::options ? take_option(rest)
                                      : take_request(rest);
  }
  if (used == 0) return;
  filled_ -= used;
  std::memmove(input_.data(), input_.data() + used, filled_);
}

void LocalClient::send_replies() {
  if (sent_ == output_.size()) return;
  const ssize_t count =
      send(socket_.get(), &output_[sent_], output_.size() - sent_, MSG_DONTWAIT | MSG_NOSIGNAL);
  if (count < 0 && (errno == EAGAIN || errno == EINTR)) return;
  if (count < 0) hang_up();
  sent_ = count < 0 ? output_.size() : sent_ + static_cast<size_t>(count);
  if (sent_ >= output_.size() - sent_) output_.erase(0, std::exchange(sent_, 0));
}

size_t LocalClient::take_flags(std::string_view input) {
  if (input.size() < 4) return 0;
  no_zeroes_ = (get<uint32_t>(input, 0) & 2U) != 0;
  stage_ = Stage::options;
  return 4;
}

uint16_t LocalClient::transmission_flags() const {
  const ExportInfo& info = relay_.info().value();
  const auto bit = [](bool set, unsigned number) { return set ? 1U << number : 0U; };
  // A flush on any connection covers them all, since they share the relay.
  return static_cast<uint16_t>(bit(true, 0) | bit(info.read_only, 1) | bit(true, 2) |
                               bit(info.can_fua, 3) | bit(info.can_trim, 5) |
                               bit(info.can_zero, 6) | bit(true, 8) | bit(info.can_cache, 10) |
                               bit(info.can_fast_zero, 11));
}

void LocalClient::answer_option(uint32_t option, uint32_t type, std::string_view data) {
  output_ += big_endian(kOptionReplyMagic, option, type, static_cast<uint32_t>(data.size()));
  output_ += data;
}

// Offered whatever the node has, since the next node may differ. Without it, everything is data.
void LocalClient::answer_meta_context(uint32_t option, std::string_view data) {
  const auto queries = meta_context_queries(data);
  const bool listing = option == kListMetaContexts;
  if (!listing) wants_block_status_ = false;
  if (!queries || (!listing && !structured_replies_)) return answer_option(option, kInvalidOption);
  const auto asks_for = [&](std::string_view name) {
    return std::ranges::count(*queries, name) > 0;
  };
  if (asks_for(kAllocationContext) || (listing && (queries->empty() || asks_for("base:")))) {
    answer_option(option, kMetaContext,
                  big_endian(listing ? 0U : kAllocationContextId).append(kAllocationContext));
    wants_block_status_ |= !listing;
  }
  answer_option(option, kAck);
}

void LocalClient::describe_export(uint32_t option) {
  const ExportInfo& info = relay_.info().value();
  answer_option(option, kInformation,
                big_endian(uint16_t{0}, info.size_bytes, transmission_flags()));
  answer_option(option, kInformation,
                big_endian(uint16_t{3}, static_cast<uint32_t>(info.sector_bytes),
                           static_cast<uint32_t>(std::max(info.sector_bytes, kPageBytes)),
                           static_cast<uint32_t>(Relay::kMaxRequestBytes)));
  answer_option(option, kAck);
}

// There is one export, under any name.
size_t LocalClient::take_option(std::string_view input) {
  if (input.size() < kOptionHeaderBytes) return 0;
  const auto option = get<uint32_t>(input, 8);
  const size_t size = kOptionHeaderBytes + get<uint32_t>(input, 12);
  if (!input.starts_with("IHAVEOPT") || size > kMaxOptionBytes) hang_up();
  if (stage_ == Stage::over || input.size() < size) return 0;
  switch (option) {
    case kExportName:
      output_ += big_endian(relay_.info().value().size_bytes, transmission_flags()) +
                 std::string(no_zeroes_ ? 0 : 124, '\0');
      break;
    case kInfo:
    case kGo:
      describe_export(option);
      break;
    case kList:
      answer_option(option, kServer, big_endian(uint32_t{0}));
      answer_option(option, kAck);
      break;
    case kStructuredReplies:
      // QEMU needs them, too, to read the end of a volume that is no multiple of 512 bytes.
      structured_replies_ |= size == kOptionHeaderBytes;
      answer_option(option, size == kOptionHeaderBytes ? kAck : kInvalidOption);
      break;
    case kListMetaContexts:
    case kSetMetaContexts:
      answer_meta_context(option, input.substr(kOptionHeaderBytes, size - kOptionHeaderBytes));
      break;
    case kAbort:
      answer_option(option, kAck);
      hang_up();
      break;
    default:
      answer_option(option, kUnsupported);
  }
  if (option == kExportName || option == kGo) {
    stage_ = Stage::transmission;
    transmitted_ = true;
    size_bytes_ = relay_.info().value().size_bytes;
  }
  return size;
}

void LocalClient::answer_plainly(uint64_t cookie, Kind kind, int error) {
  if (structured_replies_ && (kind == Kind::read || kind == Kind::block_status)) {
    const std::string payload = big_endian(wire_error(error), uint16_t{0});
    output_ += last_chunk_header(cookie, kErrorChunk, payload.size()) + payload;
  } else {
    output_ += big_endian(kReplyMagic, wire_error(error), cookie);
  }
}

void LocalClient::answer_read(uint64_t cookie, uint64_t offset, const std::string& data) {
  if (structured_replies_) {
    output_ += last_chunk_header(cookie, kDataChunk, sizeof offset + data.size());
    output_ += big_endian(offset);
  } else {
    output_ += big_endian(kReplyMagic, uint32_t{0}, cookie);
  }
  output_ += data;
}

void LocalClient::answer_block_status(uint64_t cookie, Range asked, bool only_one,
                                      const NbdExtents& extents) {
  std::string payload = big_endian(kAllocationContextId);
  for (const NbdExtent& extent : in_whole_sectors(asked, extents)) {
    payload += big_endian(extent.length, extent.state);
    if (only_one) break;
  }
  output_ += last_chunk_header(cookie, kBlockStatusChunk, payload.size()) + payload;
}

// Returns an error number, or 0.
int LocalClient::check_request(const RelayRequest& request) const {
  if (request.kind == Kind::flush) return 0;
  if (request.range.empty() || request.range.end > size_bytes_ ||
      (request.kind == Kind::read && request.range.size() > Relay::kMaxRequestBytes) ||
      (request.kind == Kind::block_status && !wants_block_status_))
    return EINVAL;
  return request.changes_data() && relay_.info().value().read_only ? EPERM : 0;
}

void LocalClient::submit(uint64_t cookie, RelayRequest request) {
  const bool reads = request.kind == Kind::read;
  if (reads) request.data = std::make_shared<std::string>(request.range.size(), '\0');
  if (request.kind == Kind::block_status) request.extents = std::make_shared<NbdExtents>();
  request.done = [self = shared_from_this(), cookie, kind = request.kind, range = request.range,
                  only_one = (request.flags & LIBNBD_CMD_FLAG_REQ_ONE) != 0,
                  data = reads ? request.data : nullptr, extents = request.extents](int error) {
    --self->pending_;
    if (error == 0 && data) return self->answer_read(cookie, range.begin, *data);
    if (error == 0 && extents) return self->answer_block_status(cookie, range, only_one, *extents);
    self->answer_plainly(cookie, kind, error);
  };
  ++pending_;
  relay_.submit(std::move(request));
}

size_t LocalClient::take_request(std::string_view input) {
  if (input.size() < kRequestHeaderBytes) return 0;
  const auto command = get<uint16_t>(input, 6);
  const auto length = get<uint32_t>(input, 24);
  if (get<uint32_t>(input, 0) != kRequestMagic || command == kDisconnect ||
      (command == kWrite && length > Relay::kMaxRequestBytes))
    hang_up();
  const size_t size = kRequestHeaderBytes + (command == kWrite ? length : 0);
  if (stage_ == Stage::over || input.size() < size) return 0;

  const auto cookie = get<uint64_t>(input, 8);
  const std::optional<Kind> kind = kind_of_command(command);
  RelayRequest request{.kind = kind.value_or(Kind::flush),
                       .range = Range::sized(get<uint64_t>(input, 16), length)};
  request.flags = get<uint16_t>(input, 4) & flags_passed_on(request.kind, relay_.info().value());
  if (const int error = kind ? check_request(request) : EINVAL; error != 0) {
    answer_plainly(cookie, request.kind, error);
    return size;
  }
  if (command == kWrite)
    request.data = std::make_shared<std::string>(input.substr(kRequestHeaderBytes, length));
  submit(cookie, std::move(request));
  return size;
}

}  // namespace dormouse
