#pragma once

#include "cache/base/posix.h"
#include "cache/base/worker.h"
#include "cache/dram/radix_tree.h"
#include "cache/dram/s3_fifo.h"

namespace dormouse {

// The DRAM tier: copies of the current contents of whole pages. It never holds the only copy, so
// any page may vanish at any time. Replacement runs on its own thread, in batches; when that falls
// behind, new pages are simply not kept.
//
// read() needs no lock. Callers of the other methods hold a range lock on the pages they touch:
// exclusive for write(), zero() and drop(), at least shared for fill().
class PageCache {
 public:
  static Result<std::unique_ptr<PageCache>> create(Runtime& runtime, uint64_t memory_bytes);
  void start();

  // `part` lies within one page. False on a miss.
  bool read(Range part, MutableBytes out, bool counts_as_use = true);
  // Updates the cached pages. With `keep`, adds those that `range` covers whole.
  void write(Range range, Bytes data, bool keep);
  void zero(Range range);
  // Makes the pages miss from now on.
  void drop(Range range);
  void fill(Address page_address, Bytes data);

 private:
  PageCache(Runtime& runtime, Mapping frames, uint64_t memory_bytes);

  RadixTree& tree_of(Address address) { return trees_[volume_of(address)]; }
  MutableBytes frame_of(const Page* page, Range part) const;
  Page* find_pinned(Address address);
  template <class Change>
  void change_cached(Range range, Change change);
  Page* allocate();
  Duration manage();
  size_t pages_to_evict(size_t spare) const;

  const uint64_t memory_bytes_;
  const Mapping frames_;
  std::vector<Page> pages_;
  std::vector<RadixTree> trees_;
  const size_t batch_pages_;
  S3Fifo policy_;  // the manager's own

  Mutex mutex_;
  size_t never_used_ GUARDED_BY(mutex_);  // the first pages of pages_; their frames take no memory
  std::vector<Page*> free_ GUARDED_BY(mutex_);
  std::vector<Page*> arrivals_ GUARDED_BY(mutex_);
  Worker manager_;
};

}  // namespace dormouse
