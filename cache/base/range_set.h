#pragma once

#include <map>

#include "cache/base/range.h"

namespace dormouse {

// A set of addresses, kept as maximal runs. Not thread-safe.
class RangeSet {
 public:
  void add(Range range);
  void add(const Ranges& ranges);
  void remove(Range range);
  // Widens the runs until at most `limit` are left. The set only grows.
  void coarsen(size_t limit);

  bool empty() const { return runs_.empty(); }
  size_t run_count() const { return runs_.size(); }
  uint64_t bytes() const { return bytes_; }
  // The first `limit` runs inside `range`, clipped to it, ascending.
  Ranges within(Range range = Range::everything(), size_t limit = SIZE_MAX) const;
  // The parts of `range` that are not in the set.
  Ranges gaps(Range range) const;

 private:
  std::map<Address, Address> runs_;  // end -> begin, so that upper_bound finds an overlap
  uint64_t bytes_ = 0;
};

}  // namespace dormouse
