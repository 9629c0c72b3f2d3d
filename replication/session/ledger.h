#pragma once

#include "replication/session/context.h"

namespace dormouse {

// This node's durable view of the pair, kept in the cache's root record. Thread-safe.
class Ledger {
 public:
  explicit Ledger(PairContext& context);
  Status load();

  peer::PairState state() const { return state_.get(); }
  // Durable on return, together with the change tracker's set. If it fails nothing has changed.
  Status update(const std::function<void(peer::PairState&)>& edit);
  // This node has every acknowledged write, whatever memory it lost before.
  void mark_complete(peer::PairState& state) const;

  uint64_t node() const { return node_; }
  // An epoch in which this node is the only member.
  peer::Membership alone(uint64_t epoch) const;

  // What the node tells its peer. `active` is true from before its first answer to a client until
  // after its last.
  peer::Report report() const;
  void set_active(bool active) { active_ = active; }
  bool active() const { return active_; }

 private:
  PairContext& context_;
  const uint64_t node_;
  const uint64_t memory_losses_;
  std::atomic<bool> active_ = false;
  IoLock update_lock_;
  Shared<peer::PairState> state_;
};

}  // namespace dormouse
