// Byte spans, sizes and the checksum.
#pragma once

#include <bit>
#include <cstddef>
#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <memory>
#include <span>
#include <string>
#include <string_view>

namespace dormouse {

static_assert(std::endian::native == std::endian::little,
              "stored and mirrored structures are copied as little-endian memory");

constexpr uint64_t KiB = 1024;
constexpr uint64_t MiB = 1024 * KiB;
constexpr uint64_t GiB = 1024 * MiB;
constexpr uint64_t TiB = 1024 * GiB;

// The unit of the DRAM tier, and the alignment that suits every device.
constexpr uint64_t kPageBytes = 4 * KiB;

using Bytes = std::span<const std::byte>;
using MutableBytes = std::span<std::byte>;

constexpr uint64_t round_down(uint64_t value, uint64_t unit) { return value - value % unit; }
constexpr uint64_t round_up(uint64_t value, uint64_t unit) {
  return round_down(value + unit - 1, unit);
}

template <class T>
Bytes bytes_of(const T& value) {
  static_assert(std::has_unique_object_representations_v<T>);
  return std::as_bytes(std::span(&value, 1));
}
inline Bytes text_bytes(std::string_view text) { return std::as_bytes(std::span(text)); }
inline MutableBytes writable_bytes(std::string& text) {
  return std::as_writable_bytes(std::span(text));
}

inline void copy_bytes(MutableBytes to, Bytes from) {
  if (!from.empty()) std::memcpy(to.data(), from.data(), from.size());
}
inline void fill_zero(MutableBytes bytes) {
  if (!bytes.empty()) std::memset(bytes.data(), 0, bytes.size());
}
template <class T>
T load(Bytes from) {
  T value;
  std::memcpy(&value, from.data(), sizeof value);
  return value;
}

bool all_zero(Bytes bytes);
bool same_bytes(Bytes a, Bytes b);

// The CRC32C of `salt` followed by `bytes`. The salt makes the check fail for bytes that were meant
// for another address or another cache.
uint32_t checksum(Bytes bytes, uint64_t salt);

// Returns text such as "1.5 GiB".
std::string format_size(uint64_t bytes);

// Uninitialised memory, aligned for direct I/O.
class Buffer {
 public:
  Buffer() = default;
  explicit Buffer(size_t size);
  static Buffer zeroed(size_t size);

  MutableBytes span() const { return {data_.get(), size_}; }
  MutableBytes span(size_t offset, size_t length) const { return span().subspan(offset, length); }
  size_t size() const { return size_; }

 private:
  struct Free {
    void operator()(std::byte* data) const { std::free(data); }
  };
  std::unique_ptr<std::byte, Free> data_;
  size_t size_ = 0;
};

}  // namespace dormouse
