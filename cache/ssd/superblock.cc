#include "cache/ssd/superblock.h"

#include <array>
#include <bitset>
#include <set>

#include "cache/base/codec.h"

namespace dormouse {
namespace {

constexpr uint64_t kSuperblockMagic = 0x4553554f4d524f44;  // "DORMOUSE"

// The header is the same in every version, so that an older program can tell that a cache is newer.
struct Header {
  uint64_t magic;
  uint32_t version;
  uint32_t body_bytes;
  uint64_t body_checksum;
};

uint64_t body_salt(const Header& header) {
  return uint64_t{header.version} << 32 | header.body_bytes;
}

Result<Buffer> read_copy(Device& device, int copy) {
  const uint64_t offset = Geometry::superblock_offset(copy);
  const Buffer first(kPageBytes);
  TRY(device.read(offset, first.span()));
  const auto header = load<Header>(first.span());
  if (header.magic != kSuperblockMagic) return fail(Fault::invalid, "no superblock");
  const uint64_t size = round_up(sizeof header + header.body_bytes, kPageBytes);
  if (size > Geometry::kSuperblockBytes) return fail(Fault::corrupt, "impossible length");
  Buffer whole(size);
  TRY(device.read(offset, whole.span()));
  if (!same_bytes(whole.span(0, sizeof header), bytes_of(header)) ||
      checksum(whole.span(sizeof header, header.body_bytes), body_salt(header)) !=
          header.body_checksum) {
    return fail(Fault::corrupt, "bad checksum");
  }
  return whole;
}

// A good checksum does not prove that the contents are safe to act on.
bool plausible(const Superblock& superblock) {
  std::bitset<kMaxVolumes> seen;
  std::set<std::string> names;
  for (const VolumeRecord& volume : superblock.volumes) {
    if (volume.id >= kMaxVolumes || seen[volume.id] || !names.insert(volume.name).second ||
        volume.size_bytes > kMaxVolumeBytes)
      return false;
    seen.set(volume.id);
  }
  const auto sane = [](Range run) { return !run.empty() && Range::everything().contains(run); };
  return superblock.geometry.validate().ok() && superblock.log.tail % kPageBytes == 0 &&
         superblock.log.tail <= superblock.log.durable && superblock.log.durable < (1ULL << 62) &&
         std::all_of(superblock.out_of_sync.begin(), superblock.out_of_sync.end(), sane) &&
         std::all_of(superblock.unconfirmed.begin(), superblock.unconfirmed.end(), sane);
}

Result<Superblock> decode(const Buffer& encoded, const DeviceInfo& device) {
  const auto header = load<Header>(encoded.span());
  if (header.version != kFormatVersion) {
    return fail(Fault::refused,
                "{} has cache format {}, and this Dormouse reads format {}; run a newer Dormouse",
                device.name, header.version, kFormatVersion);
  }
  Superblock superblock;
  Decoder decoder(encoded.span(sizeof header, header.body_bytes));
  decoder(superblock);
  if (!decoder.consumed_exactly() || !plausible(superblock)) {
    return fail(Fault::corrupt, "{}: the cache's superblock is malformed", device.name);
  }
  if (superblock.geometry.total_bytes() > device.size_bytes) {
    return fail(Fault::corrupt, "{} has shrunk to {}; its cache needs {}", device.name,
                format_size(device.size_bytes), format_size(superblock.geometry.total_bytes()));
  }
  return superblock;
}

}  // namespace

Status apply_repairs(Device& device, const std::vector<CopyRepair>& repairs) {
  // The good copy may be an unflushed write of a process that was killed, so it is flushed first.
  TRY(device.flush());
  for (const CopyRepair& repair : repairs) TRY(device.write(repair.offset, repair.bytes.span()));
  return repairs.empty() ? Status() : device.flush();
}

Buffer encode_superblock(Superblock superblock) {
  Encoder encoder;
  encoder(superblock);
  const Bytes body = text_bytes(encoder.output());
  Header header{kSuperblockMagic, kFormatVersion, static_cast<uint32_t>(body.size()), 0};
  header.body_checksum = checksum(body, body_salt(header));
  Buffer encoded = Buffer::zeroed(round_up(sizeof header + body.size(), kPageBytes));
  CHECK(encoded.size() <= Geometry::kSuperblockBytes);
  copy_bytes(encoded.span(), bytes_of(header));
  copy_bytes(encoded.span().subspan(sizeof header), body);
  return encoded;
}

Result<Superblock> read_superblock(Device& device, std::vector<CopyRepair>& repairs) {
  const DeviceInfo& info = device.info();
  const Status unformatted =
      fail(Fault::invalid, "{} holds no Dormouse cache; run `dormouse format`", info.name);
  if (info.size_bytes < 2 * Geometry::kSuperblockBytes) return unformatted;

  std::array copies{read_copy(device, 0), read_copy(device, 1)};
  if (!copies[0].ok() && !copies[1].ok()) {
    for (const auto& copy : copies) {
      if (copy.status().is(Fault::io)) return copy.status();
    }
    if (copies[1].status().is(Fault::invalid)) return unformatted;
    return fail(Fault::corrupt, "{}: both copies of the cache's superblock are damaged", info.name);
  }
  const size_t good = copies[0].ok() ? 0 : 1;
  TRY_ASSIGN(Superblock superblock, decode(*copies.at(good), info));
  auto& other = copies.at(1 - good);
  if (!other.ok() || !same_bytes(other->span(), copies.at(good)->span())) {
    repairs.push_back(
        {Geometry::superblock_offset(good == 0 ? 1 : 0), std::move(*copies.at(good))});
  }
  return superblock;
}

Status write_superblock(Device& device, int copy, const Buffer& encoded) {
  TRY(device.write(Geometry::superblock_offset(copy), encoded.span()));
  return device.flush();
}

}  // namespace dormouse
