#include "server/nbd/negotiation.h"

#include <algorithm>
#include <optional>
#include <vector>

#include "server/nbd/wire.h"

namespace dormouse {
namespace {

constexpr uint64_t kOptionReplyMagic = 0x3e889045565a9;
constexpr uint16_t kFixedNewstyle = 1;
constexpr uint16_t kNoZeroes = 2;
constexpr std::string_view kOptionMagic = "IHAVEOPT";
constexpr std::string_view kAllocationContext = LIBNBD_CONTEXT_BASE_ALLOCATION;
constexpr size_t kOptionHeaderBytes = 16;
constexpr size_t kMaxStringBytes = 4096;

enum Option : uint32_t {
  kExportName = 1,
  kAbort = 2,
  kList = 3,
  kStartTls = 5,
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
  kInvalidOption = 0x80000003,
  kTlsRequired = 0x80000005,
  kUnknownExport = 0x80000006
};
enum Information : uint16_t {
  kInfoExport = 0,
  kInfoName = 1,
  kInfoDescription = 2,
  kInfoBlockSize = 3
};

bool is_valid_string(std::string_view text) {
  return text.size() <= kMaxStringBytes && text.find('\0') == std::string_view::npos;
}

// Removes a string, and the length that precedes it, from the front of `data`.
std::optional<std::string_view> take_string(std::string_view& data) {
  if (data.size() < 4 || data.size() - 4 < read_big_endian<uint32_t>(data, 0)) return std::nullopt;
  const std::string_view text = data.substr(4, read_big_endian<uint32_t>(data, 0));
  if (!is_valid_string(text)) return std::nullopt;
  data.remove_prefix(4 + text.size());
  return text;
}

// Takes what follows the export's name. Returns nothing if that is malformed.
std::optional<std::vector<std::string_view>> meta_context_queries(std::string_view data) {
  if (data.size() < 4) return std::nullopt;
  const auto count = read_big_endian<uint32_t>(data, 0);
  data.remove_prefix(4);
  std::vector<std::string_view> queries;
  while (const auto query = take_string(data)) queries.push_back(*query);
  if (!data.empty() || queries.size() != count) return std::nullopt;
  return queries;
}

// Takes what follows the export's name. Returns nothing if that is malformed.
std::optional<std::vector<uint16_t>> information_requests(std::string_view data) {
  if (data.size() < 2 || data.size() != 2 + 2 * size_t{read_big_endian<uint16_t>(data, 0)})
    return std::nullopt;
  std::vector<uint16_t> requests;
  for (size_t at = 2; at < data.size(); at += 2)
    requests.push_back(read_big_endian<uint16_t>(data, at));
  return requests;
}

}  // namespace

NbdNegotiation::NbdNegotiation(NbdSession& session, bool requires_tls)
    : session_(session),
      needs_tls_(requires_tls),
      output_("NBDMAGICIHAVEOPT" + big_endian(uint16_t{kFixedNewstyle | kNoZeroes})) {}

size_t NbdNegotiation::take(std::string_view input) {
  awaits_session_ = false;
  if (stage_ == Stage::client_flags) return take_client_flags(input);
  return stage_ == Stage::options ? take_option(input) : 0;
}

void NbdNegotiation::tls_started() {
  needs_tls_ = false;
  stage_ = Stage::options;
}

void NbdNegotiation::reject(const std::string& misbehaviour) {
  session_.report(misbehaviour);
  stage_ = Stage::ended;
}

size_t NbdNegotiation::take_client_flags(std::string_view input) {
  if (input.size() < 4) return 0;
  const auto flags = read_big_endian<uint32_t>(input, 0);
  if ((flags & ~uint32_t{kFixedNewstyle | kNoZeroes}) != 0) {
    reject("it does not speak NBD");
    return 0;
  }
  no_zeroes_ = (flags & kNoZeroes) != 0;
  stage_ = Stage::options;
  return 4;
}

size_t NbdNegotiation::take_option(std::string_view input) {
  if (input.size() < kOptionHeaderBytes) return 0;
  const size_t size = kOptionHeaderBytes + read_big_endian<uint32_t>(input, 12);
  if (!input.starts_with(kOptionMagic) || size > kMaxOptionBytes) {
    reject("it sent an option that is malformed or too long");
    return 0;
  }
  if (input.size() < size) return 0;
  handle_option(read_big_endian<uint32_t>(input, 8),
                input.substr(kOptionHeaderBytes, size - kOptionHeaderBytes));
  // Anyone on the path could have added these bytes, so they must not count as part of the session.
  if (stage_ == Stage::starting_tls && input.size() > size)
    reject("it sent more in the clear after asking for TLS");
  return awaits_session_ ? 0 : size;
}

void NbdNegotiation::handle_option(uint32_t option, std::string_view data) {
  if (needs_tls_ && option != kAbort) return answer_before_tls(option, data);
  switch (option) {
    case kExportName:
      return answer_export_name(data);
    case kInfo:
    case kGo:
      return answer_info_or_go(option, data);
    case kList:
      return answer_list(data);
    case kStructuredReplies:
      terms_.structured_replies |= data.empty();
      return answer(option, data.empty() ? kAck : kInvalidOption);
    case kListMetaContexts:
    case kSetMetaContexts:
      return answer_meta_context(option, data);
    case kStartTls:
      return answer(option, kInvalidOption, "TLS is not on offer, or has started already");
    case kAbort:
      stage_ = Stage::ended;
      return answer(option, kAck);
    default:
      return answer(option, kUnsupported);
  }
}

void NbdNegotiation::answer_before_tls(uint32_t option, std::string_view data) {
  // The protocol has no error reply to this option.
  if (option == kExportName) return reject("it does not use TLS");
  if (option != kStartTls) return answer(option, kTlsRequired, "this server requires TLS");
  if (!data.empty()) return answer(option, kInvalidOption);
  stage_ = Stage::starting_tls;
  answer(option, kAck);
}

void NbdNegotiation::answer_export_name(std::string_view name) {
  if (!is_valid_string(name)) return reject("it sent an invalid export name");
  auto opened = session_.open(std::string(name), NbdSession::Purpose::serve);
  if (!opened.ok()) {
    stage_ = Stage::ended;
    return;
  }
  const std::optional<NbdOffer>& offer = *opened;
  awaits_session_ = !offer;
  if (!offer) return;
  output_ += big_endian(offer->abilities.size_bytes, transmission_flags(offer->abilities));
  output_.append(no_zeroes_ ? 0 : 124, '\0');
  begin_transmission(name, *offer);
}

void NbdNegotiation::answer_info_or_go(uint32_t option, std::string_view data) {
  const auto name = take_string(data);
  const auto requests = information_requests(data);
  if (!name || !requests) return answer(option, kInvalidOption);
  auto opened = session_.open(std::string(*name), option == kGo ? NbdSession::Purpose::serve
                                                                : NbdSession::Purpose::describe);
  if (!opened.ok())
    return answer(option, kUnknownExport, opened.status().message().substr(0, kMaxStringBytes));
  const std::optional<NbdOffer>& offer = *opened;
  awaits_session_ = !offer;
  if (!offer) return;

  const NbdExport& abilities = offer->abilities;
  answer(option, kInformation,
         big_endian(kInfoExport, abilities.size_bytes, transmission_flags(abilities)));
  answer(option, kInformation,
         big_endian(kInfoBlockSize, static_cast<uint32_t>(abilities.sector_bytes),
                    static_cast<uint32_t>(std::max(abilities.sector_bytes, kPageBytes)),
                    static_cast<uint32_t>(kMaxNbdRequestBytes)));
  const auto tell_if_asked = [&](Information type, const std::string& text) {
    if (!text.empty() && std::ranges::count(*requests, type) > 0)
      answer(option, kInformation, big_endian(type) + text);
  };
  tell_if_asked(kInfoName, offer->name);
  tell_if_asked(kInfoDescription, offer->description);
  answer(option, kAck);
  if (option == kGo) begin_transmission(*name, *offer);
}

void NbdNegotiation::answer_list(std::string_view data) {
  if (!data.empty()) return answer(kList, kInvalidOption);
  for (const std::string& name : session_.export_names())
    answer(kList, kServer, big_endian(static_cast<uint32_t>(name.size())) + name);
  answer(kList, kAck);
}

// base:allocation is offered even if the backend lacks it at present, because that can change
// during the connection. A backend without it reports everything as data.
void NbdNegotiation::answer_meta_context(uint32_t option, std::string_view data) {
  const auto name = take_string(data);
  const auto queries = meta_context_queries(data);
  const bool listing = option == kListMetaContexts;
  if (!listing) block_status_export_.reset();
  if (!name || !queries || (!listing && !terms_.structured_replies))
    return answer(option, kInvalidOption);
  const auto asks_for = [&](std::string_view context) {
    return std::ranges::count(*queries, context) > 0;
  };
  if (asks_for(kAllocationContext) || (listing && (queries->empty() || asks_for("base:")))) {
    answer(option, kMetaContext,
           big_endian(listing ? 0U : kAllocationContextId).append(kAllocationContext));
    if (!listing) block_status_export_ = *name;
  }
  answer(option, kAck);
}

void NbdNegotiation::answer(uint32_t option, uint32_t type, std::string_view data) {
  output_ += big_endian(kOptionReplyMagic, option, type, static_cast<uint32_t>(data.size()));
  output_ += data;
}

void NbdNegotiation::begin_transmission(std::string_view name, const NbdOffer& offer) {
  stage_ = Stage::export_opened;
  terms_.size_bytes = offer.abilities.size_bytes;
  terms_.read_only = offer.abilities.read_only;
  terms_.block_status = block_status_export_ == name;
  terms_.buffer_share = offer.buffer_share;
}

uint16_t NbdNegotiation::transmission_flags(const NbdExport& abilities) const {
  const auto bit = [](bool set, unsigned number) { return set ? 1U << number : 0U; };
  constexpr bool kHasFlags = true;
  constexpr bool kCanFlush = true;
  constexpr bool kMultiConn = true;
  const bool can_df = terms_.structured_replies;
  return static_cast<uint16_t>(bit(kHasFlags, 0) | bit(abilities.read_only, 1) | bit(kCanFlush, 2) |
                               bit(abilities.can_fua, 3) | bit(abilities.can_trim, 5) |
                               bit(abilities.can_zero, 6) | bit(can_df, 7) | bit(kMultiConn, 8) |
                               bit(abilities.can_cache, 10) | bit(abilities.can_fast_zero, 11));
}

}  // namespace dormouse
