// How a node is found to have gone back in time, as when a backup is restored or a virtual machine
// is reverted or cloned. Its own record then lies, so others must bear witness.
//
// Each durable change of a node's PairState begins a generation, with the next number and a random
// token. The node shows its peer and etcd its latest generation, and how far its log is durable.
// It only ever shows what is durable, so a node that lacks something it was seen to have has been
// rolled back. These functions decide, and do no I/O.
#pragma once

#include "cache/base/result.h"
#include "proto/peer.pb.h"

namespace dormouse {

// Appends a generation, and forgets those that no witness is likely to ask about.
void begin_generation(peer::PairState& state, uint64_t node, uint64_t token);
// Makes every witness's word on earlier generations void, once the node has taken note of `seen`.
void restart_generations(peer::PairState& state, const peer::Generation& seen);

// Whether `a` was shown later than `b`. Both are of one node.
bool is_later(const peer::Generation& a, const peer::Generation& b);

// The generation that the witness has seen and `node` lacks, or null.
const peer::Generation* missing_generation(const peer::Report& node, const peer::Report& witness);
const peer::Generation* missing_generation(const peer::Report& node,
                                           const peer::PairRecord& witness);

// True until `node` has taken note of it; its state then says so.
template <class Witness>
bool is_rolled_back(const peer::Report& node, const Witness& witness) {
  return missing_generation(node, witness) != nullptr;
}

// Until then, no session may begin.
Status check_neither_is_rolled_back(const peer::Report& a, const peer::Report& b);

}  // namespace dormouse
