// This node's dealings with the arbiter. A thread of its own reads the pair's record every second
// and keeps it up to date, so that a slow etcd holds up no change of role that does not need it.
//
// A claim is safe only if the peer's would be made on the same record, and only if that record has
// not gone back in time. So:
//  - The record has a random id, which the active node renews in each epoch and whenever it finds
//    another, and then tells its standby. Nobody claims on a record with another id.
//  - A node durably remembers a record that left it out.
//  - After a gap in its contact with etcd, in which that may have been restored from a backup, a
//    node waits long enough for a peer that has gone on to say so again.
#pragma once

#include "cache/base/worker.h"
#include "replication/session/pair_state_store.h"

namespace dormouse {

// Thread-safe. Without an arbiter it does nothing, and every claim fails.
class Arbitration {
 public:
  // `on_news` is called when a record has been read that the node may have to act on.
  Arbitration(PairContext& context, PairStateStore& pair_state, std::function<void()> on_news);
  void start();
  void stop() { worker_.stop(); }

  // Wins a new epoch with this node as its only member. Fault::refused if the arbiter has left this
  // node out; any other failure leaves the outcome unknown.
  Result<peer::Membership> claim(Instant peer_last_heard);
  // Reads the record and, if this node is active, brings it up to date.
  Status consult();
  void consult_soon() { worker_.wake(); }

  // The arbiter has answered, or has had its chance to, since this node started.
  bool consulted() const;
  // As last read or written; empty before that. Take it before the report that it is compared with,
  // or it may name a later generation.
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
  Status remember_exclusion(const peer::Report& own, const peer::PairRecord& stored);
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
  int attempts_ GUARDED_BY(mutex_) = 0;  // to read, until there have been enough
  Instant last_answer_ GUARDED_BY(mutex_);
  Instant in_contact_since_ GUARDED_BY(mutex_) = kNever;
  int rounds_in_contact_ GUARDED_BY(mutex_) = 0;
  int rounds_barred_ GUARDED_BY(mutex_) = 0;  // in which this member could not have claimed

  Instant write_check_at_;  // the worker's own
  Worker worker_;
};

}  // namespace dormouse
