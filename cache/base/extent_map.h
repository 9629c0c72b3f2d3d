#pragma once

#include <array>
#include <map>

#include "cache/base/range.h"

namespace dormouse {

// Maps disjoint address ranges to values; a later assignment covers an earlier one. Values are
// copied unchanged when an extent is cut. No extent spans two volumes. Not thread-safe.
template <class Value>
class ExtentMap {
 public:
  struct Extent {
    Range range;
    Value value;
  };

  void assign(Range range, const Value& value) {
    const auto first = extents_.upper_bound(range.begin);
    if (first != extents_.end() && Range{first->second.begin, first->first} == range) {
      first->second.value = value;
      return;
    }
    const auto next = erase_from(first, range, [](const Value&) { return true; });
    extents_.emplace_hint(next, range.end, Entry{range.begin, value});
    bytes_.at(volume_of(range.begin)) += range.size();
  }

  // Removes the parts of `range` whose value is `doomed`.
  template <class Predicate>
  void erase_if(Range range, Predicate doomed) {
    erase_from(extents_.upper_bound(range.begin), range, doomed);
  }

  // Calls `visit(Range, const Value&)` for each extent, clipped to `range`, ascending.
  template <class Visitor>
  void for_each(Range range, Visitor visit) const {
    for (auto at = extents_.upper_bound(range.begin);
         at != extents_.end() && at->second.begin < range.end; ++at) {
      visit(range.clip({at->second.begin, at->first}), at->second.value);
    }
  }

  // As for_each over ascending `ranges`, and returns the parts that no extent covers.
  template <class Visitor>
  Ranges overlay(const Ranges& ranges, Visitor visit) const {
    Ranges gaps;
    for (const Range range : ranges) {
      Address at = range.begin;
      for_each(range, [&](Range part, const Value& value) {
        append_range(gaps, {at, part.begin});
        at = part.end;
        visit(part, value);
      });
      append_range(gaps, {at, range.end});
    }
    return gaps;
  }

  uint64_t bytes(VolumeId volume) const { return bytes_.at(volume); }

 private:
  struct Entry {
    Address begin;
    Value value;
  };
  using Position = typename std::map<Address, Entry>::iterator;

  // Returns the extent that follows the range.
  template <class Predicate>
  Position erase_from(Position at, Range range, Predicate doomed) {
    while (at != extents_.end() && at->second.begin < range.end) {
      if (!doomed(at->second.value)) {
        ++at;
        continue;
      }
      const Range old{at->second.begin, at->first};
      bytes_.at(volume_of(old.begin)) -= old.clip(range).size();
      if (old.begin < range.begin) extents_.emplace_hint(at, range.begin, at->second);
      if (old.end > range.end) {
        at->second.begin = range.end;
        return at;
      }
      at = extents_.erase(at);
    }
    return at;
  }

  std::map<Address, Entry> extents_;  // keyed by end
  std::array<uint64_t, kMaxVolumes> bytes_{};
};

}  // namespace dormouse
