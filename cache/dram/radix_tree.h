// Maps a volume's page numbers to pages, with a fan-out of 64. Lookups run under RCU and take no
// lock, and an insertion locks only the node that it changes. Chains of single children are
// collapsed, so a child may sit several levels below its parent, and a lookup checks that the leaf
// covers its key.
//
// Any thread may call find(), insert() and entries(). Only one thread may call erase() and
// reclaim().
#pragma once

#include <functional>
#include <memory>
#include <vector>

#include "cache/dram/page.h"

namespace dormouse {

class RadixTree {
 public:
  RadixTree();
  ~RadixTree();
  RadixTree(const RadixTree&) = delete;
  RadixTree& operator=(const RadixTree&) = delete;

  Page* find(uint64_t key) const;
  // Replaces whatever the key had.
  void insert(uint64_t key, Page* page);
  // Does nothing unless the key still maps to `page`.
  void erase(uint64_t key, const Page* page);
  // The entries with first <= key < last.
  std::vector<std::pair<uint64_t, Page*>> entries(uint64_t first, uint64_t last) const;
  // Frees unlinked nodes once no reader can be in them.
  void reclaim();

  size_t node_count() const { return node_count_; }
  static size_t node_bytes();

 private:
  struct Node;
  Node* find_leaf(uint64_t key) const;
  bool try_insert(uint64_t key, Page* page);
  Node* graft(Node* sibling, uint64_t key, Page* page);
  bool unlink_one_redundant(uint64_t key);

  std::unique_ptr<Node> root_;
  std::vector<std::unique_ptr<Node>> retired_;
  std::atomic<size_t> node_count_ = 1;
};

}  // namespace dormouse
