#include "server/nbd/negotiation.h"

#include <libnbd.h>

#include <algorithm>
#include <optional>
#include <vector>

#include "server/nbd/wire.h"
#include "server/protocol/nbd_request.h"

namespace dormouse {
namespace {

constexpr uint64_t kOptionReplyMagic = 0x3e889045565a9;
constexpr uint16_t kFixedNewstyle = 1;
constexpr uint16_t kNoZeroes = 2;
constexpr uint16_t kInfoExport = 0;
constexpr uint16_t kInfoBlockSize = 3;
constexpr std::string_view kAllocationContext = LIBNBD_CONTEXT_BASE_ALLOCATION;
constexpr size_t kOptionHeaderBytes = 16;
constexpr size_t kMaxOptionBytes = 8 * KiB;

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

// Removes a string, and the length that precedes it, from the front of `data`.
std::optional<std::string_view> take_string(std::string_view& data) {
  if (data.size() < 4 || data.size() - 4 < read_big_endian<uint32_t>(data, 0)) return std::nullopt;
  const std::string_view text = data.substr(4, read_big_endian<uint32_t>(data, 0));
  data.remove_prefix(4 + text.size());
  return text;
}

// Returns nothing if the option is malformed.
std::optional<std::vector<std::string_view>> meta_context_queries(std::string_view data) {
  if (!take_string(data) || data.size() < 4) return std::nullopt;
  const auto count = read_big_endian<uint32_t>(data, 0);
  data.remove_prefix(4);
  std::vector<std::string_view> queries;
  while (const auto query = take_string(data)) queries.push_back(*query);
  if (!data.empty() || queries.size() != count) return std::nullopt;
  return queries;
}

uint16_t transmission_flags(const NbdExport& offer) {
  const auto bit = [](bool set, unsigned number) { return set ? 1U << number : 0U; };
  constexpr bool kHasFlags = true;
  constexpr bool kCanFlush = true;
  // A flush on any connection covers the writes of all, because the connections share a backend.
  constexpr bool kMultiConn = true;
  return static_cast<uint16_t>(bit(kHasFlags, 0) | bit(offer.read_only, 1) | bit(kCanFlush, 2) |
                               bit(offer.can_fua, 3) | bit(offer.can_trim, 5) |
                               bit(offer.can_zero, 6) | bit(kMultiConn, 8) |
                               bit(offer.can_cache, 10) | bit(offer.can_fast_zero, 11));
}

}  // namespace

NbdNegotiation::NbdNegotiation(std::string& output) : output_(output) {
  output_ += "NBDMAGICIHAVEOPT" + big_endian(uint16_t{kFixedNewstyle | kNoZeroes});
}

size_t NbdNegotiation::take(std::string_view input, const NbdExport& offer) {
  return stage_ == Stage::client_flags ? take_client_flags(input) : take_option(input, offer);
}

size_t NbdNegotiation::take_client_flags(std::string_view input) {
  if (input.size() < 4) return 0;
  no_zeroes_ = (read_big_endian<uint32_t>(input, 0) & kNoZeroes) != 0;
  stage_ = Stage::options;
  return 4;
}

size_t NbdNegotiation::take_option(std::string_view input, const NbdExport& offer) {
  if (input.size() < kOptionHeaderBytes) return 0;
  const auto option = read_big_endian<uint32_t>(input, 8);
  const size_t size = kOptionHeaderBytes + read_big_endian<uint32_t>(input, 12);
  if (!input.starts_with("IHAVEOPT") || size > kMaxOptionBytes) stage_ = Stage::aborted;
  if (stage_ == Stage::aborted || input.size() < size) return 0;
  const std::string_view data = input.substr(kOptionHeaderBytes, size - kOptionHeaderBytes);
  switch (option) {
    case kExportName:
      output_ += big_endian(offer.size_bytes, transmission_flags(offer)) +
                 std::string(no_zeroes_ ? 0 : 124, '\0');
      break;
    case kInfo:
    case kGo:
      describe_export(option, offer);
      break;
    case kList:
      answer(option, kServer, big_endian(uint32_t{0}));
      answer(option, kAck);
      break;
    case kStructuredReplies:
      // Block status needs structured replies. So does QEMU, to read the end of a volume whose size
      // is not a multiple of 512 bytes.
      terms_.structured_replies |= data.empty();
      answer(option, data.empty() ? kAck : kInvalidOption);
      break;
    case kListMetaContexts:
    case kSetMetaContexts:
      answer_meta_context(option, data);
      break;
    case kAbort:
      answer(option, kAck);
      stage_ = Stage::aborted;
      break;
    default:
      answer(option, kUnsupported);
  }
  if (option == kExportName || option == kGo) {
    stage_ = Stage::export_opened;
    terms_.size_bytes = offer.size_bytes;
  }
  return size;
}

void NbdNegotiation::answer(uint32_t option, uint32_t type, std::string_view data) {
  output_ += big_endian(kOptionReplyMagic, option, type, static_cast<uint32_t>(data.size()));
  output_ += data;
}

// base:allocation is offered even if the backend lacks it at present, because that can change
// during the connection. A backend without it reports everything as data.
void NbdNegotiation::answer_meta_context(uint32_t option, std::string_view data) {
  const auto queries = meta_context_queries(data);
  const bool listing = option == kListMetaContexts;
  if (!listing) terms_.block_status = false;
  if (!queries || (!listing && !terms_.structured_replies)) return answer(option, kInvalidOption);
  const auto asks_for = [&](std::string_view name) {
    return std::ranges::count(*queries, name) > 0;
  };
  if (asks_for(kAllocationContext) || (listing && (queries->empty() || asks_for("base:")))) {
    answer(option, kMetaContext,
           big_endian(listing ? 0U : kAllocationContextId).append(kAllocationContext));
    terms_.block_status |= !listing;
  }
  answer(option, kAck);
}

void NbdNegotiation::describe_export(uint32_t option, const NbdExport& offer) {
  answer(option, kInformation,
         big_endian(kInfoExport, offer.size_bytes, transmission_flags(offer)));
  answer(option, kInformation,
         big_endian(kInfoBlockSize, static_cast<uint32_t>(offer.sector_bytes),
                    static_cast<uint32_t>(std::max(offer.sector_bytes, kPageBytes)),
                    static_cast<uint32_t>(kMaxNbdRequestBytes)));
  answer(option, kAck);
}

}  // namespace dormouse
