#include "cache/device/device.h"

namespace dormouse {

bool Device::aligned(uint64_t offset, Bytes bytes) const {
  const auto memory = reinterpret_cast<uintptr_t>(bytes.data());
  return (offset | bytes.size()) % info_.sector_bytes == 0 &&
         memory % std::min(info_.sector_bytes, kPageBytes) == 0;
}

Status Device::read(uint64_t offset, MutableBytes out) {
  const Range wanted = Range::sized(offset, out.size());
  CHECK(wanted.end <= info_.size_bytes);
  if (wanted.empty()) return {};
  if (aligned(offset, out)) return read_sectors(offset, out);
  const Range sectors = wanted.widen(info_.sector_bytes);
  const Buffer bounce(sectors.size());
  TRY(read_sectors(sectors.begin, bounce.span()));
  copy_bytes(out, sectors.slice(bounce.span(), wanted));
  return {};
}

bool Device::start_read(uint64_t offset, MutableBytes out, ReadDone done) {
  CHECK(offset + out.size() <= info_.size_bytes);
  return !out.empty() && aligned(offset, out) && start_read_sectors(offset, out, done);
}

bool Device::start_read_sectors(uint64_t /*offset*/, MutableBytes /*out*/, ReadDone& /*done*/) {
  return false;
}

Status Device::write(uint64_t offset, Bytes data) {
  const Range wanted = Range::sized(offset, data.size());
  CHECK(wanted.end <= info_.size_bytes);
  if (wanted.empty()) return {};
  if (aligned(offset, data)) return write_sectors(offset, data);
  const uint64_t sector = info_.sector_bytes;
  const Range sectors = wanted.widen(sector);
  const Buffer bounce(sectors.size());
  if (sectors.begin != wanted.begin) TRY(read_sectors(sectors.begin, bounce.span().first(sector)));
  if (sectors.end != wanted.end)
    TRY(read_sectors(sectors.end - sector, bounce.span().last(sector)));
  copy_bytes(sectors.slice(bounce.span(), wanted), data);
  return write_sectors(sectors.begin, bounce.span());
}

Status Device::write_many(std::span<const Write> writes) {
  for (const auto& [offset, data] : writes) TRY(write(offset, data));
  return {};
}

Status Device::zero(uint64_t offset, uint64_t length, bool may_deallocate) {
  const Range wanted = Range::sized(offset, length);
  CHECK(wanted.end <= info_.size_bytes);
  const Range sectors = wanted.narrow(info_.sector_bytes);
  if (sectors.empty()) return write_zeroes(wanted);
  TRY(write_zeroes({wanted.begin, sectors.begin}));
  TRY(write_zeroes({sectors.end, wanted.end}));
  return zero_sectors(sectors, may_deallocate);
}

Status Device::zero_sectors(Range offsets, bool /*may_deallocate*/) {
  return write_zeroes(offsets);
}

Status Device::write_zeroes(Range offsets) {
  if (offsets.empty()) return {};
  const Buffer zeroes = Buffer::zeroed(std::min(offsets.size(), MiB));
  for (const Range piece : Pieces(offsets, MiB)) {
    TRY(write(piece.begin, zeroes.span(0, piece.size())));
  }
  return {};
}

bool is_nbd_uri(std::string_view location) {
  const size_t scheme_end = location.find("://");
  return location.starts_with("nbd") && scheme_end != std::string_view::npos &&
         location.find('/') == scheme_end + 1;
}

Result<std::unique_ptr<Device>> open_device(const std::string& location, Locking locking) {
  return is_nbd_uri(location) ? open_nbd_device(location) : open_file_device(location, locking);
}

}  // namespace dormouse
