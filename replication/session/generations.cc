#include "replication/session/generations.h"

#include <algorithm>

namespace dormouse {
namespace {

// A node keeps this many of its latest generations, and as many again that its peer may have seen.
constexpr int kGenerationsKept = 8;
// No witness can be this many generations ahead of another.
constexpr uint64_t kRestartGap = uint64_t{1} << 32;

// The node keeps every generation above `kept_from` that this witness can have seen. An older
// generation that is missing may simply have been forgotten, so it proves nothing.
bool lacks(const peer::Report& node, const peer::Generation& seen, uint64_t kept_from) {
  // The first release passes these fields on without keeping them up to date.
  if (node.revision() == 0 || seen.node() != node.node() ||
      seen.number() < node.state().first_generation())
    return false;
  for (const peer::Generation& own : node.state().generations()) {
    if (own.number() != seen.number()) continue;
    // A restored snapshot may include an old write ring. A power cut also loses records of the
    // ring, but then the node reports `lost_memory`.
    const bool ring_is_old = &own == &*node.state().generations().rbegin() && !node.lost_memory() &&
                             node.ring_sequence() < seen.ring_sequence();
    return own.token() != seen.token() || own.sequence() < seen.sequence() || ring_is_old;
  }
  return seen.number() > kept_from;
}

}  // namespace

void begin_generation(peer::PairState& state, uint64_t node, uint64_t token) {
  auto& generations = *state.mutable_generations();
  const uint64_t last = generations.empty() ? 0 : generations.rbegin()->number();
  peer::Generation& next = *generations.Add();
  next.set_node(node);
  next.set_number(std::max(last + 1, state.first_generation()));
  next.set_token(token);
  int shown = 0;
  for (int index = generations.size(), newer = 0; index-- > 0; ++newer) {
    const bool kept_for_peer = generations.Get(index).shown() && ++shown <= kGenerationsKept;
    if (newer >= kGenerationsKept && !kept_for_peer) generations.DeleteSubrange(index, 1);
  }
}

void restart_generations(peer::PairState& state, const peer::Generation& seen) {
  const uint64_t last = state.generations().empty() ? 0 : state.generations().rbegin()->number();
  state.set_first_generation(std::max(last, seen.number()) + kRestartGap);
  state.clear_generations();
}

bool is_later(const peer::Generation& a, const peer::Generation& b) {
  return std::pair(a.number(), a.sequence()) > std::pair(b.number(), b.sequence());
}

const peer::Generation* missing_generation(const peer::Report& node, const peer::Report& witness) {
  const auto& kept = node.state().generations();
  const auto oldest_shown = std::find_if(kept.begin(), kept.end(),
                                         [](const peer::Generation& own) { return own.shown(); });
  const peer::Generation& seen = witness.state().peer_generation();
  return lacks(node, seen, oldest_shown == kept.end() ? 0 : oldest_shown->number()) ? &seen
                                                                                    : nullptr;
}

const peer::Generation* missing_generation(const peer::Report& node,
                                           const peer::PairRecord& witness) {
  const auto& kept = node.state().generations();
  for (const peer::Generation& seen : witness.generations()) {
    if (lacks(node, seen, kept.empty() ? 0 : kept.rbegin()->number())) return &seen;
  }
  return nullptr;
}

Status check_neither_is_rolled_back(const peer::Report& a, const peer::Report& b) {
  if (!is_rolled_back(a, b) && !is_rolled_back(b, a)) return {};
  return fail(Fault::io, "node \"{}\" has gone back in time, and has not recorded that yet",
              is_rolled_back(a, b) ? a.name() : b.name());
}

}  // namespace dormouse
