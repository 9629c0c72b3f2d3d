// The S3-FIFO replacement policy. A new page waits in a small queue, and reaches the main queue
// only if it is used again there, or was evicted recently. A scan therefore passes through the
// small queue and leaves the other pages alone. A hit only raises a counter in its page. One thread
// at a time may call the policy.
#pragma once

#include <deque>

#include "cache/dram/page.h"

namespace dormouse {

class S3Fifo {
 public:
  explicit S3Fifo(size_t capacity_pages)
      : small_target_(capacity_pages / 10 + 1), ghosts_(capacity_pages + 1) {}

  void admit(Page* page);
  // Takes the next page to evict out of the queues. Returns null if they are empty.
  Page* take_victim();

 private:
  struct Ghost {
    uint32_t& entry;
    uint32_t tag;
  };
  Ghost ghost_of(Address address);

  size_t small_target_;
  std::deque<Page*> small_;
  std::deque<Page*> main_;
  // A ghost is a hash of a recently evicted address. The table is direct-mapped, so a newer ghost
  // replaces an older one.
  std::vector<uint32_t> ghosts_;
};

}  // namespace dormouse
