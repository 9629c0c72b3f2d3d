// Puts together the current contents of a range from the tiers below DRAM: the ring, the log, the
// sets and the hard disk, in that order. Any thread may call it. The caller keeps writers away from
// the range, but data may move down the tiers during the read.
#pragma once

#include "cache/read/filler.h"

namespace dormouse {

class TierReader {
 public:
  TierReader(Store& store, Filler& filler) : store_(store), filler_(filler) {}

  // What the cache could not supply.
  struct Missing {
    Ranges absent;  // the hard disk has these
    Ranges lost;    // these are dirty, and fail their checksums
  };
  // Reads the `wanted` parts of `window` without touching the hard disk. `out` holds the whole
  // window.
  Missing read_cached(Range window, MutableBytes out, const Ranges& wanted, SetStore::Want want);
  // Reads the `absent` parts with one request to the hard disk. With `keep`, they also enter the
  // sets.
  Status read_disk(Range window, MutableBytes out, const Ranges& absent, WakeReason reason,
                   bool keep);

  // The parts of `range` that may hold something other than zeroes. No disk is woken.
  RangeSet data_in(Range range);
  // Reads again every range that was reported as corrupt, and returns those that are still lost.
  Ranges lost_ranges();
  // Reads the whole cache against its checksums, and reports what is corrupt to the store.
  Status scrub();

 private:
  // These three add to `lost`, and return the parts that must be looked for further down.
  Ranges read_log(Range window, MutableBytes out, const Ranges& wanted, RangeSet& lost);
  Ranges without_newly_lost(const Ranges& absent, RangeSet& lost);
  Ranges read_sets(Range window, MutableBytes out, const Ranges& wanted, SetStore::Want want,
                   RangeSet& lost);

  Store& store_;
  Filler& filler_;
  IoLock recheck_lock_{store_.runtime};
};

}  // namespace dormouse
