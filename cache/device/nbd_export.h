// What the two clients of an NBD server, the NBD device and the relay, have in common: reading an
// export's properties from libnbd, finding holes, and zeroing without filling them. Nothing here
// has state that changes, so any thread may call it.
#pragma once

#include "cache/device/device.h"

struct nbd_handle;

namespace dormouse {

// Why this thread's last call to libnbd failed.
Status last_nbd_failure();

// What a server says of its export when a client connects.
struct NbdExport {
  // Requires a handle that has negotiated an export.
  static NbdExport of(nbd_handle* nbd);

  uint64_t size_bytes = 0;
  uint64_t sector_bytes = 1;
  uint64_t max_transfer_bytes = 0;  // of a read or write; a power of two
  uint64_t max_command_bytes = 0;   // of a zero, trim or cache request; a power of two
  bool read_only = false;
  bool multi_conn = false;
  bool can_flush = false;
  bool can_fua = false;
  bool can_zero = false;
  bool can_fast_zero = false;
  bool can_trim = false;
  bool can_cache = false;
  bool can_block_status = false;
};

// One entry of base:allocation.
struct NbdExtent {
  uint32_t length;
  uint32_t state;  // LIBNBD_STATE_*
};
using NbdExtents = std::vector<NbdExtent>;

// An extent callback for libnbd, which appends to the NbdExtents at `extents`.
int collect_nbd_extents(void* extents, const char* context, uint64_t offset, uint32_t* entries,
                        size_t count, int* error);

// A device on an NBD server. This class implements allocated() and zero() in terms of two requests,
// which the subclass sends.
class NbdExportDevice : public Device {
 public:
  // The device as `found` describes it. A server that takes no trims is taken to zero by writing.
  static DeviceInfo describe(std::string name, const NbdExport& found);

  NbdExportDevice(DeviceInfo info, const NbdExport& found)
      : Device(std::move(info)), can_zero_(found.can_zero), can_fast_zero_(found.can_fast_zero) {}

  Ranges allocated(Range offsets) override;

 protected:
  // The extents from the start of `sectors`. They may end anywhere; none means "unknown".
  virtual NbdExtents block_status(Range sectors) = 0;
  // False if the server declines to zero in the way that `flags` ask.
  virtual Result<bool> send_zero(Range sectors, uint32_t flags) = 0;

 private:
  Status zero_sectors(Range offsets, bool may_deallocate) final;
  // Returns what is left to zero: everything from the first request that the server declined.
  Result<Range> zero_until_declined(Range sectors, uint32_t flags);

  const bool can_zero_;
  const bool can_fast_zero_;
};

}  // namespace dormouse
