// Detects a rollback: a node has gone back in time, because a backup was restored or a virtual
// machine was reverted or cloned. Such a node's pair state is out of date but looks valid, so only
// a witness can tell. The witnesses are the peer and etcd.
//
// Each durable change of a node's pair state begins a generation, which has the next number and a
// random token. The node shows the witnesses its latest generation, and how far its log is durable.
// It shows only what is durable, so a node that lacks something that a witness has seen has been
// rolled back. These functions are pure, and any thread may call them.
#pragma once

#include "cache/base/result.h"
#include "proto/peer.pb.h"

namespace dormouse {

// Appends a generation, and forgets those that no witness is likely to ask about.
void begin_generation(peer::PairState& state, uint64_t node, uint64_t token);
// For a node that is recording its rollback. Its numbers go on far beyond `seen`, and what any
// witness has seen until then stops counting, so the same rollback is not detected twice.
void restart_generations(peer::PairState& state, const peer::Generation& seen);

// Returns whether `a` was shown later than `b`. Both must be generations of the same node.
bool is_later(const peer::Generation& a, const peer::Generation& b);

// Returns the generation that the witness has seen and `node` lacks, or null.
const peer::Generation* missing_generation(const peer::Report& node, const peer::Report& witness);
const peer::Generation* missing_generation(const peer::Report& node,
                                           const peer::PairRecord& witness);

// This is true only until `node` has recorded the rollback. From then on its pair state says
// `rolled_back`.
template <class Witness>
bool is_rolled_back(const peer::Report& node, const Witness& witness) {
  return missing_generation(node, witness) != nullptr;
}

// Fails if either node has a rollback that it has not recorded, since no session may begin then.
Status check_neither_is_rolled_back(const peer::Report& a, const peer::Report& b);

}  // namespace dormouse
