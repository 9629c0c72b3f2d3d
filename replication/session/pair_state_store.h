#pragma once

#include "replication/session/context.h"

namespace dormouse {

// This node's durable view of the pair, kept in the cache's superblock record. Thread-safe.
class PairStateStore {
 public:
  explicit PairStateStore(PairContext& context);
  Status load();

  peer::PairState state() const;
  // Durable on return, together with the change tracker's set. If it fails nothing has changed.
  Status update(const std::function<void(peer::PairState&)>& edit);
  // Begins a generation if there have been writes for a while, or if a session has ended with the
  // peer's latest one not yet stored.
  Status store_if_due();
  // Fails every later update, so that a stop's own checkpoint is the last.
  void close();
  // For the peer to bear witness to. This node's log must be durable up to `sequence`.
  peer::Generation show_generation(uint64_t sequence);
  // Counts at once, and is stored with the next update.
  void witness(const peer::Generation& peers);
  void witness_record(uint64_t peers_sequence);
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
  void set_in_session(bool in_session) { in_session_ = in_session; }

 private:
  PairContext& context_;
  const uint64_t node_;
  const uint64_t memory_losses_;
  std::atomic<bool> active_ = false;
  std::atomic<bool> in_session_ = false;
  const uint64_t run_;

  IoLock update_lock_;  // over these:
  bool closed_ = false;
  Instant stored_at_;
  uint64_t sequence_when_stored_ = 0;

  mutable Mutex mutex_;
  peer::PairState state_ GUARDED_BY(mutex_);
  bool witness_unstored_ GUARDED_BY(mutex_) = false;
};

}  // namespace dormouse
