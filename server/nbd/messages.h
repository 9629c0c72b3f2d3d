// The requests and replies of NBD's transmission phase, as bytes. These functions are pure.
#pragma once

#include <string_view>

#include "server/protocol/nbd_command.h"

namespace dormouse {

constexpr size_t kRequestHeaderBytes = 28;
// No message of the handshake may be longer than this.
constexpr size_t kMaxOptionBytes = 8 * KiB;
// The id of base:allocation, which is the only metadata context on offer.
constexpr uint32_t kAllocationContextId = 1;

// What the handshake has fixed for the rest of a connection.
struct NbdTerms {
  uint64_t size_bytes = 0;
  bool read_only = false;
  bool structured_replies = false;
  bool block_status = false;
  uint32_t buffer_share = 0;  // see NbdOffer
};

struct RequestHeader {
  uint64_t cookie = 0;
  NbdCommand::Kind kind = NbdCommand::Kind::flush;
  uint32_t flags = 0;
  // For a refused write, this has the size of the payload that follows. For any other refused
  // request, and for a flush, it is empty.
  Range range;
  int refusal = 0;           // the errno value for a request that must not be carried out
  bool disconnects = false;  // the client is saying goodbye, and wants no reply
};

// Requires kRequestHeaderBytes of input. Fails if the connection cannot go on.
Result<RequestHeader> parse_request(std::string_view input, const NbdTerms& terms);

// These functions write to the front of `out`, and return the part that they have filled.

// The whole reply to a request that has failed, or that returns no data.
Bytes write_plain_reply(MutableBytes out, const NbdTerms& terms, const RequestHeader& request,
                        int error_number);
// What precedes the data of `part`. Without structured replies, `part` must be the whole request.
Bytes write_read_header(MutableBytes out, const NbdTerms& terms, const RequestHeader& request,
                        Range part, bool is_last_part);
// The whole reply, with as many of the extents as fit.
Bytes write_block_status_reply(MutableBytes out, const RequestHeader& request,
                               const NbdExtents& extents);
// How much room that reply should be given.
size_t block_status_reply_bytes(const RequestHeader& request);

}  // namespace dormouse
