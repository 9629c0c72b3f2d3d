#pragma once

#include "cache/read/filler.h"

namespace dormouse {

// Puts together the current contents of a range from the tiers below DRAM. The caller keeps writers
// away from the range; data may move down the tiers meanwhile. Thread-safe.
class TierReader {
 public:
  TierReader(Store& store, Filler& filler) : store_(store), filler_(filler) {}

  // What the cache could not supply.
  struct Missing {
    Ranges absent;  // the HDD has it
    Ranges lost;    // dirty and corrupt
  };
  // `out` holds `window`, and is filled where `wanted` says.
  Missing read_cached(Range window, MutableBytes out, const Ranges& wanted, SetStore::Want want);
  // Fills in `absent` with one request.
  Status read_disk(Range window, MutableBytes out, const Ranges& absent, WakeReason reason,
                   bool keep);

  // The parts of `range` that may hold something other than zeroes. Wakes no disk.
  RangeSet data_in(Range range);
  // Looks at every suspect range again, and returns those still lost.
  Ranges lost_ranges();
  // Reads the whole cache against its checksums, to find more suspects.
  Status scrub();

 private:
  Ranges read_log(Range window, MutableBytes out, const Ranges& wanted, RangeSet& lost);
  Ranges without_newly_lost(const Ranges& absent, RangeSet& lost);
  Ranges read_sets(Range window, MutableBytes out, const Ranges& wanted, SetStore::Want want,
                   RangeSet& lost);

  Store& store_;
  Filler& filler_;
  IoLock suspects_lock_{store_.runtime};
};

}  // namespace dormouse
