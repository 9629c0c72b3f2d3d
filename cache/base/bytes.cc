#include "cache/base/bytes.h"

#include <isa-l/crc.h>

#include <algorithm>
#include <array>
#include <climits>

#include "cache/base/result.h"

namespace dormouse {

bool all_zero(Bytes bytes) {
  return bytes.empty() ||
         (bytes[0] == std::byte{0} && same_bytes(bytes.first(bytes.size() - 1), bytes.subspan(1)));
}

bool same_bytes(Bytes a, Bytes b) {
  return a.size() == b.size() && (a.empty() || std::memcmp(a.data(), b.data(), a.size()) == 0);
}

uint32_t checksum(Bytes bytes, uint64_t salt) {
  CHECK(bytes.size() <= INT_MAX);
  const auto extend = [](uint32_t state, Bytes more) {
    // ISA-L only reads the buffer, but does not declare it const.
    auto* data = reinterpret_cast<unsigned char*>(const_cast<std::byte*>(more.data()));
    return crc32_iscsi(data, static_cast<int>(more.size()), state);
  };
  return ~extend(extend(UINT32_MAX, bytes_of(salt)), bytes);
}

std::string format_size(uint64_t bytes) {
  if (bytes < KiB) return fmt::format("{} B", bytes);
  constexpr std::array kUnits{"KiB", "MiB", "GiB", "TiB", "PiB", "EiB"};
  const size_t power = static_cast<size_t>(std::bit_width(bytes) - 1) / 10;
  const double count = static_cast<double>(bytes) / static_cast<double>(1ULL << (10 * power));
  return fmt::format("{:.4g} {}", count, kUnits.at(power - 1));
}

Buffer::Buffer(size_t size) : size_(size) {
  void* memory = nullptr;
  CHECK(posix_memalign(&memory, kPageBytes, std::max<size_t>(size, 1)) == 0);
  data_.reset(static_cast<std::byte*>(memory));
}

Buffer Buffer::zeroed(size_t size) {
  Buffer buffer(size);
  fill_zero(buffer.span());
  return buffer;
}

}  // namespace dormouse
