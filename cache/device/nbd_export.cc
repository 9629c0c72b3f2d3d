#include "cache/device/nbd_export.h"

#include <libnbd.h>

#include <bit>

namespace dormouse {
namespace {

// Every server takes this much, unless it says otherwise.
constexpr uint64_t kUsualNbdTransferBytes = 32 * MiB;
// nbdkit 1.32 can report success after zeroing only the first 64 MiB of a longer request.
constexpr uint64_t kSafeNbdZeroBytes = 64 * MiB;
constexpr size_t kMaxAllocatedRanges = 1 << 16;

}  // namespace

Status last_nbd_failure() {
  const char* text = nbd_get_error();
  return {nbd_get_errno() == ENOSPC ? Fault::no_space : Fault::io,
          text != nullptr ? text : "connection closed"};
}

NbdExport NbdExport::of(nbd_handle* nbd) {
  const auto block_size = [&](int kind, uint64_t unstated) {
    const int64_t bytes = nbd_get_block_size(nbd, kind);
    return bytes > 0 ? std::bit_floor(static_cast<uint64_t>(bytes)) : unstated;
  };
  const uint64_t largest = block_size(LIBNBD_SIZE_MAXIMUM, kSafeNbdZeroBytes);
  return {.size_bytes = static_cast<uint64_t>(std::max<int64_t>(nbd_get_size(nbd), 0)),
          .sector_bytes = block_size(LIBNBD_SIZE_MINIMUM, 1),
          .max_transfer_bytes = std::min(largest, kUsualNbdTransferBytes),
          .max_command_bytes = std::min(largest, kSafeNbdZeroBytes),
          .read_only = nbd_is_read_only(nbd) == 1,
          .multi_conn = nbd_can_multi_conn(nbd) == 1,
          .can_flush = nbd_can_flush(nbd) == 1,
          .can_fua = nbd_can_fua(nbd) == 1,
          .can_zero = nbd_can_zero(nbd) == 1,
          .can_fast_zero = nbd_can_zero(nbd) == 1 && nbd_can_fast_zero(nbd) == 1,
          .can_trim = nbd_can_trim(nbd) == 1,
          .can_cache = nbd_can_cache(nbd) == 1,
          .can_block_status = nbd_can_meta_context(nbd, LIBNBD_CONTEXT_BASE_ALLOCATION) == 1};
}

int collect_nbd_extents(void* extents, const char* /*context*/, uint64_t /*offset*/,
                        uint32_t* entries, size_t count, int* /*error*/) {
  for (size_t i = 0; i + 1 < count; i += 2)
    static_cast<NbdExtents*>(extents)->push_back({entries[i], entries[i + 1]});
  return 0;
}

DeviceInfo NbdExportDevice::describe(std::string name, const NbdExport& found) {
  return {.name = std::move(name),
          .size_bytes = round_down(found.size_bytes, found.sector_bytes),
          .sector_bytes = found.sector_bytes,
          .zeroes_quickly = found.can_zero && found.can_trim};
}

Ranges NbdExportDevice::allocated(Range offsets) {
  const Range sectors = offsets.widen(info().sector_bytes);
  Ranges found;
  Address at = sectors.begin;
  while (at < offsets.end && found.size() < kMaxAllocatedRanges) {
    const Range asked = sectors.piece(at, GiB);
    for (const auto [length, state] : block_status(asked)) {
      const Range extent = Range::sized(at, length);
      if ((state & LIBNBD_STATE_ZERO) == 0) append_range(found, offsets.clip(extent));
      at = extent.end;
    }
    if (at == asked.begin) break;
  }
  append_range(found, offsets.clip({at, offsets.end}));
  return found;
}

Result<Range> NbdExportDevice::zero_until_declined(Range sectors, uint32_t flags) {
  if (!can_zero_) return sectors;
  for (const Range piece : Pieces(sectors, kSafeNbdZeroBytes)) {
    TRY_ASSIGN(const bool zeroed, send_zero(piece, flags));
    if (!zeroed) return Range{piece.begin, sectors.end};
  }
  return Range{sectors.end, sectors.end};
}

Status NbdExportDevice::zero_sectors(Range offsets, bool may_deallocate) {
  const uint32_t flags = may_deallocate ? 0U : LIBNBD_CMD_FLAG_NO_HOLE;
  Range rest = offsets;
  if (info().zeroes_quickly) {
    const uint32_t fast = can_fast_zero_ ? LIBNBD_CMD_FLAG_FAST_ZERO : 0U;
    TRY_ASSIGN(rest, zero_until_declined(offsets, flags | fast));
  }
  if (rest.empty()) return {};
  // The rest is zeroed as slowly as it is written. That would fill its holes, so they are left out.
  for (const Range run : may_deallocate ? allocated(rest) : Ranges{rest}) {
    TRY_ASSIGN(const Range declined, zero_until_declined(run.widen(info().sector_bytes), flags));
    TRY(write_zeroes(declined));
  }
  return {};
}

}  // namespace dormouse
