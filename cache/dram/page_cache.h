// The DRAM tier, which holds copies of the current contents of whole pages. It never holds the only
// copy, so any page may vanish at any time. Replacement runs on a thread of its own, in batches.
// When that thread falls behind, new pages are not kept.
//
// Any thread may call it, and no call does I/O. read() needs no lock. Callers of the other methods
// hold a range lock on the pages that they touch: exclusively for write(), zero() and drop(), and
// at least shared for fill().
#pragma once

#include "cache/base/posix.h"
#include "cache/base/worker.h"
#include "cache/dram/radix_tree.h"
#include "cache/dram/s3_fifo.h"

namespace dormouse {

class PageCache {
 public:
  static Result<std::unique_ptr<PageCache>> create(Runtime& runtime, uint64_t memory_bytes);
  void start();

  // `part` lies within one page. Returns false on a miss.
  bool read(Range part, MutableBytes out, bool counts_as_use = true);
  // Needs no lock either, and does not count as a use.
  bool contains(Address page_address) { return read({page_address, page_address}, {}, false); }
  // Updates the cached pages. With `keep`, adds those that `range` covers whole.
  void write(Range range, Bytes data, bool keep);
  void zero(Range range);
  // Makes the pages miss from now on.
  void drop(Range range);
  // Adds a page that was read from a lower tier, if a frame is free.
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
  S3Fifo policy_;  // only the manager's thread uses this

  Mutex mutex_;
  // The first this many of pages_ have never been used, so their frames take no memory yet.
  size_t never_used_ GUARDED_BY(mutex_);
  std::vector<Page*> free_ GUARDED_BY(mutex_);
  std::vector<Page*> arrivals_ GUARDED_BY(mutex_);  // new pages that the policy has not seen yet
  Worker manager_;
};

}  // namespace dormouse
