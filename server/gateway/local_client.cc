#include "server/gateway/local_client.h"

#include <sys/socket.h>

namespace dormouse {
namespace {

using Kind = RelayRequest::Kind;

constexpr uint64_t kOptionReplyMagic = 0x3e889045565a9;
constexpr uint32_t kRequestMagic = 0x25609513;
constexpr uint32_t kReplyMagic = 0x67446698;
constexpr size_t kOptionHeaderBytes = 16;
constexpr size_t kRequestHeaderBytes = 28;
constexpr size_t kMaxOptionBytes = 8 * KiB;
constexpr size_t kReadChunkBytes = 256 * KiB;

enum Option : uint32_t { kExportName = 1, kAbort = 2, kList = 3, kInfo = 6, kGo = 7 };
enum OptionReply : uint32_t { kAck = 1, kServer = 2, kInformation = 3, kUnsupported = 0x80000001 };
enum NbdCommand : uint16_t {
  kRead = 0,
  kWrite = 1,
  kDisconnect = 2,
  kFlush = 3,
  kTrim = 4,
  kZero = 6
};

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
  const bool known =
      error == 0 || error == EPERM || error == ENOMEM || error == EINVAL || error == ENOSPC;
  return static_cast<uint32_t>(known ? error : EIO);
}

}  // namespace

LocalClient::LocalClient(Descriptor socket, Relay& relay)
    : socket_(std::move(socket)),
      relay_(relay),
      output_("NBDMAGICIHAVEOPT" + big_endian(uint16_t{3})) {}

// A client that does not read its replies holds up nobody else.
bool LocalClient::may_take_more() const {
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
                               bit(info.can_zero, 6) | bit(true, 8));
}

void LocalClient::answer_option(uint32_t option, uint32_t type, std::string_view data) {
  output_ += big_endian(kOptionReplyMagic, option, type, static_cast<uint32_t>(data.size()));
  output_ += data;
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
  }
  return size;
}

void LocalClient::answer_request(std::string_view cookie, int error, const std::string* data) {
  output_ += big_endian(kReplyMagic, wire_error(error));
  output_ += cookie;
  if (error == 0 && data != nullptr) output_ += *data;
}

size_t LocalClient::take_request(std::string_view input) {
  if (input.size() < kRequestHeaderBytes) return 0;
  const auto command = get<uint16_t>(input, 6);
  const auto length = get<uint32_t>(input, 24);
  const bool oversized =
      (command == kRead || command == kWrite) && length > Relay::kMaxRequestBytes;
  if (get<uint32_t>(input, 0) != kRequestMagic || command == kDisconnect ||
      (command == kWrite && oversized))
    hang_up();
  const size_t size = kRequestHeaderBytes + (command == kWrite ? length : 0);
  if (stage_ == Stage::over || input.size() < size) return 0;

  const ExportInfo& info = relay_.info().value();
  const std::string cookie(input.substr(8, 8));
  const auto offset = get<uint64_t>(input, 16);
  const uint32_t allowed_flags =
      (info.can_fua ? LIBNBD_CMD_FLAG_FUA : 0U) | (command == kZero ? LIBNBD_CMD_FLAG_NO_HOLE : 0U);
  RelayRequest request{.range = Range::sized(offset, length),
                       .flags = get<uint16_t>(input, 4) & allowed_flags};
  request.kind = command == kRead    ? Kind::read
                 : command == kWrite ? Kind::write
                 : command == kTrim  ? Kind::trim
                 : command == kZero  ? Kind::zero
                                     : Kind::flush;
  const bool inside = length > 0 && offset <= info.size_bytes && length <= info.size_bytes - offset;
  if (command != kFlush && (request.kind == Kind::flush || !inside || oversized)) {
    answer_request(cookie, EINVAL, nullptr);
  } else if (info.read_only && command != kRead && command != kFlush) {
    answer_request(cookie, EPERM, nullptr);
  } else {
    if (command == kRead) request.data = std::make_shared<std::string>(length, '\0');
    if (command == kWrite)
      request.data = std::make_shared<std::string>(input.substr(kRequestHeaderBytes, length));
    request.done = [self = shared_from_this(), cookie,
                    data = command == kRead ? request.data : nullptr](int error) {
      --self->pending_;
      self->answer_request(cookie, error, data.get());
    };
    ++pending_;
    relay_.submit(std::move(request));
  }
  return size;
}

}  // namespace dormouse
