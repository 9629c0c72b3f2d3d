// Does all of this node's work with the arbiter, which is etcd. A thread of its own consults etcd
// every second: it reads the pair's record and, on the active node, brings the record up to date. A
// slow etcd therefore holds up only those changes of role that need a claim.
//
// A claim is safe only if the peer would claim on the same record, and only if that record has not
// been restored from a backup. Three rules see to that:
//  - The record has a random id. The active node renews the id in each epoch, and whenever it finds
//    a different one, and then tells its standby. No node claims on a record with another id.
//  - A node that reads a record which leaves it out stores that fact.
//  - etcd may have been restored while a node could not reach it. After such a gap the node waits
//    long enough for a peer that has gone on alone to correct the record.
//
// Any thread may call it. A claim that succeeds is durable in etcd. In a pair without etcd, this
// class does nothing and every claim fails.
#pragma once

#include "cache/base/worker.h"
#include "replication/session/pair_state_store.h"

namespace dormouse {

class Arbitration {
 public:
  // `on_news` is called when a record has been read that the node may have to act on.
  Arbitration(PairContext& context, PairStateStore& pair_state, std::function<void()> on_news);
  void start();
  void stop() { worker_.stop(); }

  // Wins a new epoch with this node as its sole member. Fails with Fault::refused if etcd's record
  // leaves this node out. After any other failure the outcome is unknown.
  Result<peer::Membership> claim(Instant peer_last_heard);
  // Reads the record and, if this node is active, brings it up to date.
  Status consult();
  // For a session that is making the standby a member, which a silent etcd must not hold up.
  void consult_if_healthy() {
    if (health().ok()) std::ignore = consult();
  }
  void consult_soon() { worker_.wake(); }

  // Returns whether etcd has answered since this node started, or has failed to twice.
  bool consulted() const;
  // Returns the record as last read or written, or an empty one. To test for a rollback, call this
  // before taking the node's report. Otherwise the record may name a later generation.
  peer::PairRecord record() const;
  uint64_t highest_epoch_seen() const;
  // Fails while etcd does not answer, or would refuse a claim's write.
  Status health() const;
  Problems problems() const;

 private:
  Duration step();
  Result<Arbiter::Entry> read();
  Status write(const Arbiter::Entry& over, const peer::PairRecord& next);
  Status publish(const Arbiter::Entry& entry, const peer::Report& own);
  Status store_if_left_out(const peer::Report& own, const peer::PairRecord& stored);
  bool may_have_missed_a_restore(Instant peer_last_heard) const;

  Runtime& runtime_;
  Arbiter* const arbiter_;
  PairStateStore& pair_state_;
  const std::function<void()> on_news_;
  IoLock consult_lock_;

  mutable Mutex mutex_;
  uint64_t record_pair_id_ GUARDED_BY(mutex_) = 0;
  peer::PairRecord latest_ GUARDED_BY(mutex_);
  uint64_t highest_epoch_seen_ GUARDED_BY(mutex_) = 0;
  Status read_health_ GUARDED_BY(mutex_);
  Status write_health_ GUARDED_BY(mutex_);
  int attempts_ GUARDED_BY(mutex_) = 0;  // reads since the start, up to kAttemptsAtStart
  Instant last_answer_ GUARDED_BY(mutex_);
  Instant in_contact_since_ GUARDED_BY(mutex_) = kNever;
  int rounds_in_contact_ GUARDED_BY(mutex_) = 0;
  int rounds_barred_ GUARDED_BY(mutex_) = 0;  // rounds in a row in which a claim would have failed

  Instant write_check_at_;  // used only by worker_
  Worker worker_;
};

}  // namespace dormouse
