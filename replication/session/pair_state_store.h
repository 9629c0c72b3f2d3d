// Keeps this node's pair state (peer::PairState): its epoch, the members, and what it knows of the
// peer's disks. The state is stored in the cache's superblock. The store also builds the node's
// report (peer::Report), which is that state together with the facts that are not stored.
//
// Any thread may call it. update() is durable on return, and so is store_if_due() if it stores.
#pragma once

#include "replication/session/context.h"

namespace dormouse {

class PairStateStore {
 public:
  explicit PairStateStore(PairContext& context);
  Status load();

  peer::PairState state() const;
  // Applies `edit` and begins a generation. The out-of-sync map becomes durable in the same step.
  // After a failure, state() is unchanged.
  Status update(const std::function<void(peer::PairState&)>& edit);
  // Begins a generation if there have been writes for a while, or if a session has ended with the
  // peer's latest generation not yet stored.
  Status store_if_due();
  // Fails every later update, so that a stop's own checkpoint is the last.
  void close();
  // Returns the latest generation, for the peer to witness. This node's log must be durable up to
  // `sequence`.
  peer::Generation show_generation(uint64_t sequence);
  // These two note how far the peer has come. That shows in state() at once, and is stored with the
  // next update.
  void witness(const peer::Generation& peers);
  void witness_record(uint64_t peers_sequence);
  // Notes in `state` that this node has every answered write, whatever memory it lost before.
  void mark_complete(peer::PairState& state) const;

  uint64_t node() const { return node_; }
  // Returns a membership in which this node is the sole member.
  peer::Membership alone(uint64_t epoch) const;

  peer::Report report() const;
  // A node is active from before its first answer to a client until after its last.
  void set_active(bool active) { active_ = active; }
  bool active() const { return active_; }
  void set_in_session(bool in_session) { in_session_ = in_session; }

 private:
  PairContext& context_;
  const uint64_t node_;
  const uint64_t memory_losses_;
  std::atomic<bool> active_ = false;
  std::atomic<bool> in_session_ = false;
  const uint64_t run_;

  IoLock update_lock_;  // guards the next three members
  bool closed_ = false;
  Instant stored_at_;
  uint64_t sequence_when_stored_ = 0;

  mutable Mutex mutex_;
  peer::PairState state_ GUARDED_BY(mutex_);
  bool witness_unstored_ GUARDED_BY(mutex_) = false;
};

}  // namespace dormouse
