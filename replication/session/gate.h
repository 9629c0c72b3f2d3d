// Every client request passes the gate, and is answered only if that is safe:
//
//   state                        a read is answered   a write, once it is in   a flush, once on
//   closed                       never                never                    never
//   open, no peer is a member    at once              this node's ring         this node's SSD
//   open, the peer is a member   under its lease      both nodes' rings        both SSDs
//
// While a standby that is not a member is being resynced, writes are sent to it too and wait for
// it, but its failure does not hold them up. A request that cannot be answered yet waits, without
// limit, for the state to change. Fault::not_serving means that the client must be dropped and told
// nothing.
//
// The role opens and closes the gate, the active session links the standby to it, and front ends
// send requests through it. Any thread may call any method.
#pragma once

#include "replication/session/replica.h"

namespace dormouse {

// One unbroken period of serving. A connection belongs to the term in which it was admitted, and
// gets no answer once that term has ended.
using Term = uint64_t;

class Gate {
 public:
  explicit Gate(PairContext& context);

  // Returns the present term, if the node takes clients.
  Result<Term> admit() const;
  // Does the request on the caller's thread. Front ends reach this through a GatedPort.
  Status execute(Term term, const IoRequest& request);

  // The steps of the commonest requests, for the dispatcher. Only finish_write() waits. Where a
  // step declines, execute() or finish_write() must decide instead.
  struct AppendedWrite {
    Term term;
    Range range;
    uint64_t sequence;  // of its last record in the ring
  };
  bool try_read(Term term, Range range, MutableBytes out);
  // True if data that has just been read may be given to a client of `term`.
  bool may_answer_read(Term term) const { return has_lease() && term_ == term; }
  std::optional<AppendedWrite> try_append(Term term, const IoRequest& request);
  // If this is true after the append, the write may be answered.
  bool serves_unmirrored(Term term) const { return unmirrored_ && term_ == term; }
  // If this is not null after the append, the write may be answered once that replica has confirmed
  // it, with what check_confirmed() then returns.
  std::shared_ptr<Replica> in_sync_replica(Term term) const;
  Status check_confirmed(const AppendedWrite& write) const;
  Status finish_write(const AppendedWrite& write);

  // Stops waiting for the peer. If the gate was closed, this opens it in a new term.
  void serve_alone();
  // Shared disks go offline too, unless `keep_disks` leaves them for the cache to make room with.
  void close(bool keep_disks = false);
  // Ends the term, and admits nobody until resume(), although the gate may be open.
  void suspend();
  void resume() { suspended_ = false; }
  bool suspended() const { return suspended_; }
  bool open() const { return term_ != 0; }

  // From now on the peer is a member. It must already have every write that has been answered.
  void require_peer();
  // New writes go to this replica, which may be null. If the peer is a member, no write is answered
  // until caught_up() says that the resync has brought the replica the writes that it missed.
  void link(std::shared_ptr<Replica> replica);
  void caught_up();
  // Writes to these ranges that are now held for the peer will never be answered, because a repair
  // is about to replace them with the peer's older data.
  void disown_held_writes(const Ranges& ranges);
  // The standby has promised not to take over before `until`, so reads are safe until then.
  void extend_lease(Instant until);

  // True if the gate is open, but makes writes wait for an absent peer.
  bool holding() const;
  // True if no request can still change this node's data. It matters once the gate is closed.
  bool quiet() const { return changes_in_progress_ == 0; }

 private:
  class TermMirror;
  struct View {
    Term term = 0;
    bool peer_required = false;
    std::shared_ptr<Replica> replica;
    bool caught_up = false;
    uint64_t version = 0;
  };
  Status read(Term term, Range range, MutableBytes out);
  Status change(Term term, IoRequest request);
  Status flush(Term term);
  bool disowned(Range range, uint64_t sequence) const;
  bool has_lease() const;
  Status await_lease(Term term);
  // Returns once `with_peer` has succeeded on a replica that has caught up and has confirmed
  // `sequence`, or once the node needs no peer.
  template <class Action>
  Status when_safe(Term term, uint64_t sequence, Action with_peer);
  Status write_through(Term term, const Volume& volume, bool on_both_nodes);
  Status error_for_client(const Status& outcome) const;
  Status error_for_client(const Status& outcome, const Volume& volume) const;
  View view() const;
  void publish_view() REQUIRES(mutex_);

  PairContext& context_;
  ReplicationPort& engine_;
  // Requests read these without the mutex. publish_view() derives the term, `unmirrored_` and
  // `readable_until_` from the view.
  std::atomic<Term> term_ = 0;            // 0 while the gate is closed
  std::atomic<bool> unmirrored_ = false;  // the gate is open, needs no peer, and has no replica
  std::atomic<bool> suspended_ = false;
  std::atomic<Instant> readable_until_;
  std::atomic<int> changes_in_progress_ = 0;
  std::atomic<uint64_t> disowned_until_ = 0;  // a sequence number

  mutable Mutex mutex_;
  std::unique_ptr<Condition> changed_;
  View view_ GUARDED_BY(mutex_);
  Term last_term_ GUARDED_BY(mutex_) = 0;
  bool disks_kept_ GUARDED_BY(mutex_) = false;
  Instant lease_ GUARDED_BY(mutex_);
  RangeSet disowned_ GUARDED_BY(mutex_);
};

}  // namespace dormouse
