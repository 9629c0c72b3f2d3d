#include "cache/dram/radix_tree.h"

#include <array>

#include "cache/base/mutex.h"
#include "cache/dram/rcu.h"

namespace dormouse {
namespace {
constexpr unsigned kLevelBits = 6;
constexpr size_t kFanOut = 1U << kLevelBits;
constexpr unsigned kRootShift = 30;
static_assert(kMaxVolumeBytes / kPageBytes <= uint64_t{kFanOut} << kRootShift);
}  // namespace

struct RadixTree::Node {
  Node(unsigned level_shift, uint64_t key)
      : shift(level_shift), first_key(round_down(key, uint64_t{kFanOut} << level_shift)) {}

  bool is_leaf() const { return shift == 0; }
  bool covers(uint64_t key) const { return (key ^ first_key) >> shift < kFanOut; }
  std::atomic<void*>& slot(uint64_t key) { return slots[(key >> shift) % kFanOut]; }
  Node* child(uint64_t key) {
    return static_cast<Node*>(slot(key).load(std::memory_order_acquire));
  }
  void set(uint64_t key, void* value) REQUIRES(mutex) {
    const void* old = slot(key).exchange(value, std::memory_order_release);
    used += static_cast<int>(value != nullptr) - static_cast<int>(old != nullptr);
  }
  bool redundant() const { return used <= (is_leaf() ? 0 : 1); }
  Node* any_child() {
    for (auto& entry : slots) {
      if (void* value = entry.load()) return static_cast<Node*>(value);
    }
    return nullptr;
  }
  // Visits this node's subtree as far as it overlaps [first, last), children before parents.
  template <class Visitor>
  void walk(uint64_t first, uint64_t last, const Visitor& visit) {
    if (first_key >= last || first_key + (uint64_t{kFanOut} << shift) <= first) return;
    for (size_t i = 0; i < kFanOut && !is_leaf(); ++i) {
      if (Node* below = child(uint64_t{i} << shift)) below->walk(first, last, visit);
    }
    visit(this);
  }

  const unsigned shift;  // how many key bits lie below this level
  const uint64_t first_key;
  std::array<std::atomic<void*>, kFanOut> slots{};  // pages in a leaf, otherwise nodes
  Mutex mutex;
  std::atomic<int> used = 0;
  // The slots of an unlinked node never change, because readers may still be inside it.
  bool unlinked GUARDED_BY(mutex) = false;
};

RadixTree::RadixTree() : root_(std::make_unique<Node>(kRootShift, 0)) {}

RadixTree::~RadixTree() {
  root_.release()->walk(0, UINT64_MAX, [](Node* node) { delete node; });
}

size_t RadixTree::node_bytes() { return sizeof(Node); }

RadixTree::Node* RadixTree::find_leaf(uint64_t key) const {
  Node* node = root_.get();
  while (node != nullptr && !node->is_leaf()) node = node->child(key);
  // A leaf's first key holds every bit that collapsed levels skipped.
  return node != nullptr && node->covers(key) ? node : nullptr;
}

Page* RadixTree::find(uint64_t key) const {
  const RcuReadSection section;
  Node* leaf = find_leaf(key);
  return leaf != nullptr ? static_cast<Page*>(leaf->slot(key).load(std::memory_order_acquire))
                         : nullptr;
}

void RadixTree::insert(uint64_t key, Page* page) {
  const RcuReadSection section;
  while (!try_insert(key, page)) {
  }
}

bool RadixTree::try_insert(uint64_t key, Page* page) {
  Node* node = root_.get();
  Node* child = nullptr;
  while (!node->is_leaf()) {
    child = node->child(key);
    if (child == nullptr || !child->covers(key)) break;
    node = child;
  }
  const Lock lock(node->mutex);
  if (node->unlinked) return false;
  if (node->is_leaf()) {
    node->set(key, page);
    return true;
  }
  if (node->child(key) != child) return false;
  node->set(key, graft(child, key, page));
  return true;
}

// Builds a leaf for the key and, if the slot already has a `sibling`, a branch at the level where
// their keys differ. No reader sees the new nodes until the caller links them in.
RadixTree::Node* RadixTree::graft(Node* sibling, uint64_t key, Page* page) {
  const auto make = [&](unsigned shift, void* entry) {
    auto* node = new Node(shift, key);
    node->slot(key) = entry;
    node->used = 1;
    ++node_count_;
    return node;
  };
  Node* leaf = make(0, page);
  if (sibling == nullptr) return leaf;
  const auto top_bit = static_cast<unsigned>(std::bit_width(key ^ sibling->first_key) - 1);
  Node* branch = make(top_bit - top_bit % kLevelBits, leaf);
  branch->slot(sibling->first_key) = sibling;
  ++branch->used;
  return branch;
}

void RadixTree::erase(uint64_t key, const Page* page) {
  // Only this thread unlinks and frees nodes, so it needs no read section.
  Node* leaf = find_leaf(key);
  if (leaf == nullptr) return;
  {
    const Lock lock(leaf->mutex);
    if (leaf->slot(key) != page) return;
    leaf->set(key, nullptr);
  }
  while (unlink_one_redundant(key)) {
  }
}

// Removes the first empty leaf or single-child branch on the key's path, if there is one.
bool RadixTree::unlink_one_redundant(uint64_t key) {
  Node* parent = root_.get();
  Node* node = parent->child(key);
  while (node != nullptr && !node->redundant()) {
    if (node->is_leaf()) return false;
    parent = node;
    node = parent->child(key);
  }
  if (node == nullptr) return false;

  const Lock parent_lock(parent->mutex);
  const Lock node_lock(node->mutex);
  if (parent->child(key) != node || !node->redundant()) return true;
  parent->set(key, node->is_leaf() ? nullptr : node->any_child());
  node->unlinked = true;
  retired_.emplace_back(node);
  --node_count_;
  return true;
}

std::vector<std::pair<uint64_t, Page*>> RadixTree::entries(uint64_t first, uint64_t last) const {
  std::vector<std::pair<uint64_t, Page*>> found;
  const RcuReadSection section;
  root_->walk(first, last, [&](Node* node) {
    if (!node->is_leaf()) return;
    const Range keys = Range::sized(node->first_key, kFanOut).clip({first, last});
    for (uint64_t key = keys.begin; key < keys.end; ++key) {
      if (void* page = node->slot(key)) found.emplace_back(key, static_cast<Page*>(page));
    }
  });
  return found;
}

void RadixTree::reclaim() {
  constexpr size_t kWorthAGracePeriod = 256;
  if (retired_.size() < kWorthAGracePeriod) return;
  wait_for_rcu_readers();
  retired_.clear();
}

}  // namespace dormouse
