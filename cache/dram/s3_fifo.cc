#include "cache/dram/s3_fifo.h"

namespace dormouse {

S3Fifo::Ghost S3Fifo::ghost_of(Address address) {
  const uint64_t hash = address / kPageBytes * 0x9e3779b97f4a7c15ULL;
  return {ghosts_[(hash >> 32) % ghosts_.size()], static_cast<uint32_t>(hash >> 8) | 1U};
}

void S3Fifo::admit(Page* page) {
  const Ghost ghost = ghost_of(page->address);
  (ghost.entry == ghost.tag ? main_ : small_).push_back(page);
}

Page* S3Fifo::take_victim() {
  // Readers keep raising counters, so the search for an unused page needs a bound.
  size_t reprieves = 4 * (small_.size() + main_.size());
  while (!small_.empty() || !main_.empty()) {
    const bool from_small = small_.size() >= small_target_ || main_.empty();
    std::deque<Page*>& queue = from_small ? small_ : main_;
    Page* page = queue.front();
    queue.pop_front();
    const uint8_t uses = page->uses.load(std::memory_order_relaxed);
    if (uses == 0 || reprieves-- == 0) {
      if (from_small) {
        const Ghost ghost = ghost_of(page->address);
        ghost.entry = ghost.tag;
      }
      return page;
    }
    page->uses.store(from_small ? 0 : uses - 1, std::memory_order_relaxed);
    main_.push_back(page);
  }
  return nullptr;
}

}  // namespace dormouse
