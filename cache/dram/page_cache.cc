#include "cache/dram/page_cache.h"

namespace dormouse {
namespace {
// A page costs its frame, its header, and its share of the policy's queues and ghosts.
constexpr uint64_t kBytesPerPage = kPageBytes + sizeof(Page) + 16;
constexpr uint64_t kCacheLineBytes = 64;
constexpr uint64_t kPrefetchBytes = 8 * kCacheLineBytes;

// The manager keeps two batches of pages free. Larger batches leave more memory unused, and smaller
// ones wake the manager more often.
size_t batch_for(size_t page_count) {
  return std::clamp<size_t>(page_count / 64, std::clamp<size_t>(page_count / 16, 1, 64), 2048);
}

uint64_t page_number(Address address) { return offset_of(address) / kPageBytes; }
}  // namespace

Result<std::unique_ptr<PageCache>> PageCache::create(Runtime& runtime, uint64_t memory_bytes) {
  const uint64_t page_count = std::max<uint64_t>(memory_bytes / kBytesPerPage, 1);
  TRY_ASSIGN(Mapping frames, Mapping::anonymous(page_count * kPageBytes));
  return std::unique_ptr<PageCache>(new PageCache(runtime, std::move(frames), memory_bytes));
}

PageCache::PageCache(Runtime& runtime, Mapping frames, uint64_t memory_bytes)
    : memory_bytes_(memory_bytes),
      frames_(std::move(frames)),
      pages_(frames_.span().size() / kPageBytes),
      trees_(kMaxVolumes),
      batch_pages_(batch_for(pages_.size())),
      policy_(pages_.size()),
      never_used_(pages_.size()),
      manager_(runtime) {}

void PageCache::start() {
  manager_.start("dm-pages", [this] { return manage(); });
}

MutableBytes PageCache::frame_of(const Page* page, Range part) const {
  const auto index = static_cast<size_t>(page - pages_.data());
  return frames_.span().subspan(index * kPageBytes + part.begin % kPageBytes, part.size());
}

Page* PageCache::find_pinned(Address address) {
  Page* page = tree_of(address).find(page_number(address));
  if (page == nullptr) return nullptr;
  // The pin is a memory barrier. Without the prefetch, the frame's cache and TLB misses would begin
  // only after those of the header.
  const std::byte* frame = frame_of(page, {address, address}).data();
  for (uint64_t ahead = 0; ahead < kPrefetchBytes; ahead += kCacheLineBytes)
    __builtin_prefetch(frame + ahead);
  return page->pin(round_down(address, kPageBytes)) ? page : nullptr;
}

bool PageCache::read(Range part, MutableBytes out, bool counts_as_use) {
  Page* page = find_pinned(part.begin);
  if (page == nullptr) return false;
  copy_bytes(out, frame_of(page, part));
  if (counts_as_use) page->note_use();
  page->unpin();
  return true;
}

void PageCache::write(Range range, Bytes data, bool keep) {
  for (const Range part : Pieces(range, kPageBytes)) {
    if (Page* page = find_pinned(part.begin)) {
      page->close_pinned();
      copy_bytes(frame_of(page, part), range.slice(data, part));
      page->note_use();
      page->open();
    } else if (keep && part.size() == kPageBytes) {
      fill(part.begin, range.slice(data, part));
    }
  }
}

template <class Change>
void PageCache::change_cached(Range range, Change change) {
  const Range whole = range.widen(kPageBytes);
  const auto cached =
      tree_of(range.begin).entries(page_number(whole.begin), page_number(whole.end));
  for (const auto& [number, page] : cached) {
    const Address address = address_of(volume_of(range.begin), number * kPageBytes);
    if (!page->pin(address)) continue;
    page->close_pinned();
    change(*page, range.clip(Range::sized(address, kPageBytes)));
    page->uses = 0;
    page->open();
  }
}

void PageCache::zero(Range range) {
  change_cached(range, [&](const Page& page, Range part) { fill_zero(frame_of(&page, part)); });
}

void PageCache::drop(Range range) {
  // No request asks for an odd page address, so the page can never be pinned again. Eviction still
  // derives the right key from the address.
  change_cached(range, [](Page& page, Range) { page.address = page.address | 1U; });
}

void PageCache::fill(Address page_address, Bytes data) {
  Page* page = allocate();
  if (page == nullptr) return;
  page->address.store(page_address, std::memory_order_relaxed);
  page->uses.store(0, std::memory_order_relaxed);
  copy_bytes(frame_of(page, Range::sized(page_address, kPageBytes)), data);
  // The page is opened before it enters the tree, because a writer would skip a closed page.
  page->open();
  tree_of(page_address).insert(page_number(page_address), page);

  const Lock lock(mutex_);
  arrivals_.push_back(page);
  if (arrivals_.size() >= batch_pages_) manager_.wake();
}

Page* PageCache::allocate() {
  const Lock lock(mutex_);
  if (!free_.empty()) {
    Page* page = free_.back();
    free_.pop_back();
    return page;
  }
  if (never_used_ > 0) return &pages_[--never_used_];
  manager_.wake();
  return nullptr;
}

// Scattered pages need many tree nodes, which come out of the same budget.
size_t PageCache::pages_to_evict(size_t spare) const {
  uint64_t tree_bytes = 0;
  for (const RadixTree& tree : trees_) tree_bytes += tree.node_count() * RadixTree::node_bytes();
  const size_t wanted = 2 * batch_pages_ + std::min(tree_bytes, memory_bytes_ / 2) / kBytesPerPage;
  return wanted > spare ? wanted - spare : 0;
}

Duration PageCache::manage() {
  std::vector<Page*> batch;
  size_t spare = 0;
  {
    const Lock lock(mutex_);
    batch.swap(arrivals_);
    spare = free_.size() + never_used_;
  }
  for (Page* page : batch) policy_.admit(page);

  batch.clear();
  for (size_t count = pages_to_evict(spare); count > 0; --count) {
    Page* victim = policy_.take_victim();
    if (victim == nullptr) break;
    if (victim->close_if_unpinned()) {
      tree_of(victim->address).erase(page_number(victim->address), victim);
      batch.push_back(victim);
    } else {
      policy_.admit(victim);
    }
  }
  {
    const Lock lock(mutex_);
    free_.insert(free_.end(), batch.begin(), batch.end());
  }
  for (RadixTree& tree : trees_) tree.reclaim();
  return 1h;
}

}  // namespace dormouse
