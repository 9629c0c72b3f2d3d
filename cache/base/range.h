// All volumes share one address space, the volume's number above the byte offset, so that one
// lock table, one index and one set map serve them all.
#pragma once

#include <algorithm>
#include <vector>

#include "cache/base/bytes.h"

namespace dormouse {

using VolumeId = uint32_t;
using Address = uint64_t;

constexpr VolumeId kMaxVolumes = 64;
constexpr uint64_t kMaxVolumeBytes = 64 * TiB;
constexpr unsigned kOffsetBits = 48;

constexpr Address address_of(VolumeId volume, uint64_t offset) {
  return (uint64_t{volume} << kOffsetBits) + offset;
}
constexpr VolumeId volume_of(Address address) {
  return static_cast<VolumeId>(address >> kOffsetBits);
}
constexpr uint64_t offset_of(Address address) { return address & ((1ULL << kOffsetBits) - 1); }

// The addresses from `begin` up to, but not including, `end`.
struct Range {
  Address begin = 0;
  Address end = 0;

  static constexpr Range sized(Address begin, uint64_t size) { return {begin, begin + size}; }
  static constexpr Range of_volume(VolumeId volume) {
    return sized(address_of(volume, 0), kMaxVolumeBytes);
  }
  static constexpr Range everything() { return {0, address_of(kMaxVolumes, 0)}; }

  uint64_t size() const { return end - begin; }
  bool empty() const { return begin >= end; }
  bool overlaps(Range other) const { return !clip(other).empty(); }
  bool contains(Range other) const { return begin <= other.begin && other.end <= end; }
  Range clip(Range other) const {
    const Address first = std::max(begin, other.begin);
    return {first, std::max(first, std::min(end, other.end))};
  }
  // The smallest range of whole units that contains this one.
  Range widen(uint64_t unit) const { return {round_down(begin, unit), round_up(end, unit)}; }
  // The largest range of whole units that this one contains.
  Range narrow(uint64_t unit) const { return clip({round_up(begin, unit), round_down(end, unit)}); }
  // The part from `at` to the next multiple of `unit`, or to the end if that comes first.
  Range piece(Address at, uint64_t unit) const {
    return {at, std::min(end, round_down(at, unit) + unit)};
  }
  // `bytes` holds this range. The result is the part of `bytes` that holds `part`.
  template <class Span>
  Span slice(Span bytes, Range part) const {
    return bytes.subspan(part.begin - begin, part.size());
  }

  bool operator==(const Range&) const = default;
};

using Ranges = std::vector<Range>;

inline uint64_t total_bytes(const Ranges& ranges) {
  uint64_t total = 0;
  for (const Range range : ranges) total += range.size();
  return total;
}

// Appends to ascending ranges, joining neighbours.
inline void append_range(Ranges& ranges, Range range) {
  if (range.empty()) return;
  if (!ranges.empty() && ranges.back().end == range.begin) {
    ranges.back().end = range.end;
  } else {
    ranges.push_back(range);
  }
}

// `for (Range piece : Pieces(range, unit))` cuts a range at the multiples of `unit`.
class Pieces {
 public:
  Pieces(Range range, uint64_t unit) : rest_(range), unit_(unit) {}

  Pieces begin() const { return *this; }
  static std::nullptr_t end() { return nullptr; }
  bool operator!=(std::nullptr_t) const { return !rest_.empty(); }
  Range operator*() const { return rest_.piece(rest_.begin, unit_); }
  void operator++() { rest_.begin = (**this).end; }

 private:
  Range rest_;
  uint64_t unit_;
};

}  // namespace dormouse
