#pragma once

#include <array>
#include <map>

#include "cache/base/volume_tally.h"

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
      uncount(range, first->second.value);
      count(range, value);
      first->second.value = value;
      return;
    }
    const auto next = erase_from(first, range, [](const Value&) { return true; });
    extents_.emplace_hint(next, range.end, Entry{range.begin, value});
    count(range, value);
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

  bool empty() const { return extents_.empty(); }
  uint64_t bytes(VolumeId volume) const { return bytes_.at(volume); }
  // The sum of `Value::weight(Range)` over the extents, if there is such a method.
  const VolumeTally& weights() const { return weights_; }

 private:
  struct Entry {
    Address begin;
    Value value;
  };
  using Position = typename std::map<Address, Entry>::iterator;

  void count(Range range, const Value& value) {
    bytes_.at(volume_of(range.begin)) += range.size();
    if constexpr (requires { value.weight(range); })
      weights_.add(volume_of(range.begin), value.weight(range));
  }
  void uncount(Range range, const Value& value) {
    bytes_.at(volume_of(range.begin)) -= range.size();
    if constexpr (requires { value.weight(range); })
      weights_.subtract(volume_of(range.begin), value.weight(range));
  }

  // Returns the extent that follows the range.
  template <class Predicate>
  Position erase_from(Position at, Range range, Predicate doomed) {
    while (at != extents_.end() && at->second.begin < range.end) {
      if (!doomed(at->second.value)) {
        ++at;
        continue;
      }
      const Range old{at->second.begin, at->first};
      uncount(old, at->second.value);
      if (old.begin < range.begin) {
        count({old.begin, range.begin}, at->second.value);
        extents_.emplace_hint(at, range.begin, at->second);
      }
      if (old.end > range.end) {
        count({range.end, old.end}, at->second.value);
        at->second.begin = range.end;
        return at;
      }
      at = extents_.erase(at);
    }
    return at;
  }

  std::map<Address, Entry> extents_;  // keyed by end
  std::array<uint64_t, kMaxVolumes> bytes_{};
  VolumeTally weights_;
};

}  // namespace dormouse
