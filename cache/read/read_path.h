// A client's read. A hit in DRAM is copied without any lock. For a miss, the range is locked
// against writers, the TierReader assembles it from the tiers below, and DRAM keeps the result.
//
// Any number of threads may call it, and each call runs on the caller's thread.
// cache/api/io_port.h has the contract as clients see it.
#pragma once

#include "cache/dram/page_cache.h"
#include "cache/read/ssd_hit_reader.h"
#include "cache/read/tier_reader.h"
#include "cache/store/activity.h"
#include "cache/store/stream_meter.h"

namespace dormouse {

class ReadPath {
 public:
  // Told of each read that has to go to the hard disk, before it does.
  using OnDiskRead = std::function<void(const Volume&, Range)>;

  // `free_set_floor` is the number of sets that eviction keeps free.
  ReadPath(Store& store, PageCache& pages, RangeLock& page_locks, Activity& activity,
           SsdHitReader& ssd_hits, TierReader& reader, Filler& filler, uint64_t free_set_floor,
           OnDiskRead on_disk_read)
      : store_(store),
        pages_(pages),
        page_locks_(page_locks),
        activity_(activity),
        ssd_hits_(ssd_hits),
        reader_(reader),
        filler_(filler),
        free_set_floor_(free_set_floor),
        on_disk_read_(std::move(on_disk_read)) {}

  Status read(Range range, MutableBytes out);
  // Never waits. False unless DRAM holds the whole range.
  bool try_read(Range range, MutableBytes out);
  // True if the tiers on the SSD and above hold the whole range just now.
  bool is_cached(Range range);
  // Loads a range into the cache, unless its disk is asleep.
  Status prefetch(Range range);

  // Reads without changing what is cached. The caller keeps writers away from the range.
  Status read_without_caching(Range range, MutableBytes out, SetStore::Want want,
                              WakeReason reason);
  // The parts of `range` that neither the cache nor the disk can supply.
  Ranges unreadable(Range range);
  // This is Store::read_from_memory, which has the contract.
  bool read_pages_if_newest(Range range, std::optional<uint64_t> position, MutableBytes out);

 private:
  Status read_missed(Volume& volume, Range range, MutableBytes out);
  bool read_piece_if_newest(Range range, std::optional<uint64_t> position, MutableBytes out);
  bool worth_keeping(Range missed);

  Store& store_;
  PageCache& pages_;
  RangeLock& page_locks_;
  Activity& activity_;
  SsdHitReader& ssd_hits_;
  TierReader& reader_;
  Filler& filler_;
  const uint64_t free_set_floor_;
  const OnDiskRead on_disk_read_;
  StreamMeter miss_streams_;
};

}  // namespace dormouse
