#include "cache/base/range_set.h"

namespace dormouse {

void RangeSet::add(Range range) {
  if (range.empty()) return;
  auto run = runs_.lower_bound(range.begin);
  while (run != runs_.end() && run->second <= range.end) {
    range = {std::min(range.begin, run->second), std::max(range.end, run->first)};
    bytes_ -= run->first - run->second;
    run = runs_.erase(run);
  }
  runs_.emplace_hint(run, range.end, range.begin);
  bytes_ += range.size();
}

void RangeSet::add(const Ranges& ranges) {
  for (const Range range : ranges) add(range);
}

void RangeSet::remove(Range range) {
  if (range.empty()) return;
  auto run = runs_.upper_bound(range.begin);
  while (run != runs_.end() && run->second < range.end) {
    const Range old{run->second, run->first};
    run = runs_.erase(run);
    bytes_ -= old.clip(range).size();
    if (old.begin < range.begin) runs_.emplace_hint(run, range.begin, old.begin);
    if (old.end > range.end) runs_.emplace_hint(run, old.end, range.end);
  }
}

void RangeSet::coarsen(size_t limit) {
  for (uint64_t unit = kPageBytes; runs_.size() > limit && unit <= kMaxVolumeBytes; unit *= 2) {
    for (const Range run : within()) add(run.widen(unit));
  }
}

Ranges RangeSet::within(Range range, size_t limit) const {
  Ranges found;
  for (auto run = runs_.upper_bound(range.begin);
       run != runs_.end() && run->second < range.end && found.size() < limit; ++run) {
    append_range(found, range.clip({run->second, run->first}));
  }
  return found;
}

Ranges RangeSet::gaps(Range range) const {
  Ranges found;
  Address at = range.begin;
  for (const Range run : within(range)) {
    append_range(found, {at, run.begin});
    at = run.end;
  }
  append_range(found, {at, range.end});
  return found;
}

}  // namespace dormouse
