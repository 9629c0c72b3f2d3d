// NBD sends every integer in big-endian order. These pure functions convert in both directions.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "cache/base/bytes.h"

namespace dormouse {

// Requires that `input` holds sizeof(T) bytes at `offset`.
template <class T>
T read_big_endian(std::string_view input, size_t offset) {
  uint64_t value = 0;
  for (size_t i = 0; i < sizeof(T); ++i)
    value = value << 8 | static_cast<uint8_t>(input[offset + i]);
  return static_cast<T>(value);
}

// Each value takes as many bytes as its type has, and `out` must have room for all of them. Returns
// how many bytes were written.
template <class... Integers>
size_t write_big_endian(MutableBytes out, Integers... values) {
  size_t size = 0;
  const auto put = [&](auto value) {
    for (size_t i = sizeof value; i-- > 0;)
      out[size++] = static_cast<std::byte>(static_cast<uint64_t>(value) >> (8 * i));
  };
  (put(values), ...);
  return size;
}

template <class... Integers>
std::string big_endian(Integers... values) {
  std::string bytes((sizeof values + ...), '\0');
  write_big_endian(writable_bytes(bytes), values...);
  return bytes;
}

}  // namespace dormouse
