// The short path for a read that misses DRAM and needs exactly one request to the SSD, because it
// lies wholly in one set or in one record of the log. Any thread may call it.
//
// The reader never reports an error and never repairs anything. On any doubt it declines, and the
// caller takes ReadPath's general path. Three things keep stale and foreign data out:
//
//  1. The range is locked against writers from the lookup until DRAM has been filled. So its
//     contents are fixed, and a lookup from the top tier down finds them.
//  2. The place on the SSD is not locked, and the data may move away during the read. Afterwards
//     the set store or the log confirms that the place cannot have been reused meanwhile.
//  3. The data must match the checksums that the lookup found, which depend on its address.
#pragma once

#include <functional>

#include "cache/dram/page_cache.h"
#include "cache/store/activity.h"
#include "cache/store/store.h"

namespace dormouse {

class SsdHitReader {
 public:
  // Is told whether the buffer holds the range. It must not block.
  using Done = std::function<void(bool served)>;

  SsdHitReader(Store& store, PageCache& pages, RangeLock& page_locks, Activity& activity)
      : store_(store), pages_(pages), page_locks_(page_locks), activity_(activity) {}

  // Waits only for the SSD. A read that is declined may leave anything in `out`.
  bool read(Range range, MutableBytes out);
  // Never waits. If it returns true, `done` is called once, on the device's thread. Writers of the
  // range wait until then, so the caller must call submit() before it waits for anything.
  bool start(Range range, MutableBytes out, Done done);
  void submit() { store_.device->submit_reads(); }

 private:
  struct Hit;
  bool locate(Hit& hit);
  bool locate_in_log_or_sets(Hit& hit);
  bool finish(Hit& hit, const Status& outcome);

  Store& store_;
  PageCache& pages_;
  RangeLock& page_locks_;
  Activity& activity_;
};

}  // namespace dormouse
