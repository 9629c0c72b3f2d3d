// One NBD request in memory. The NBD server (server/nbd) makes these requests and the relay
// (server/relay) carries them out, so neither folder needs to know the other. A request belongs to
// one thread at a time.
#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <string>

#include "cache/base/range.h"
#include "cache/device/nbd_export.h"

namespace dormouse {

// The largest read or write that a client may send.
constexpr uint64_t kMaxNbdRequestBytes = 32 * MiB;

struct NbdRequest {
  enum class Kind { read, write, zero, trim, flush, cache, block_status };
  Kind kind = Kind::flush;
  Range range;
  uint32_t flags = 0;                   // LIBNBD_CMD_FLAG_*
  std::shared_ptr<std::string> data;    // the bytes to write, or the buffer to read into
  std::shared_ptr<NbdExtents> extents;  // for block status; left empty if the server has none
  // Called exactly once, with 0 for success or else an errno value.
  std::function<void(int error_number)> done;

  bool changes_data() const {
    return kind == Kind::write || kind == Kind::zero || kind == Kind::trim;
  }
};

}  // namespace dormouse
