// An NBD command whose memory belongs to the server that received it. Both of a node's front ends
// describe their clients' requests in this form. A command belongs to one thread at a time.
#pragma once

#include <libnbd.h>

#include "server/protocol/nbd_request.h"

namespace dormouse {

struct NbdCommand {
  using Kind = NbdRequest::Kind;

  bool has(uint32_t flag) const { return (flags & flag) != 0; }

  Kind kind = Kind::flush;
  Range range;         // offsets within the export
  uint32_t flags = 0;  // LIBNBD_CMD_FLAG_*, which have the protocol's own values
  MutableBytes data;   // the bytes to write, or the buffer to read into
  // The answer to block status, from the start of the range. It may end early, and no extents at
  // all mean that everything is data.
  NbdExtents extents;
};

// Returns the command's extents as a client may be told them. A backend may give extents to the
// byte, but qemu-img skips the whole of a sector that begins in a hole, and so would lose data.
// Such a sector is therefore reported as data. The extents are also cut at the range's end, because
// the export may have grown since the client was told its size.
NbdExtents extents_in_whole_sectors(const NbdCommand& command);

}  // namespace dormouse
