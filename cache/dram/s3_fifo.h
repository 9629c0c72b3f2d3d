#pragma once

#include <deque>

#include "cache/dram/page.h"

namespace dormouse {

// The S3-FIFO replacement policy. New pages wait in a small queue and reach the main one only if
// they are used again there, or were evicted recently; a scan therefore passes through the small
// queue and leaves the rest alone. A hit only bumps a counter in its page. Not thread-safe.
class S3Fifo {
 public:
  explicit S3Fifo(size_t capacity_pages)
      : small_target_(capacity_pages / 10 + 1), ghosts_(capacity_pages + 1) {}

  void admit(Page* page);
  // Takes the next page to evict out of the queues; null if they are empty.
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
  // Recently evicted addresses, direct-mapped: a newer ghost pushes out an older one.
  std::vector<uint32_t> ghosts_;
};

}  // namespace dormouse
