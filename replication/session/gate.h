#pragma once

#include "replication/session/replica.h"

namespace dormouse {

// One unbroken spell of serving. A connection belongs to the term it was admitted in.
using Term = uint64_t;

// Every client request passes here, and is answered only if that is safe:
//
//   state                              reads                 writes and flushes
//   closed                             not_serving           not_serving
//   open, alone                        at once               once this node has them
//   open, the peer is a member         under its lease       once both nodes have them
//
// What cannot be answered yet waits, without limit, for the state to change. Thread-safe.
class Gate {
 public:
  explicit Gate(PairContext& context);

  // Fault::not_serving, here and below, means that the client must be dropped and told nothing.
  Result<Term> admit() const;
  // Does the request on the caller's thread. GatedPort is the way in for front ends.
  Status perform(Term term, const IoRequest& request);
  Runtime& runtime() const { return context_.runtime; }

  // Opens the gate, in a new term, if it was closed.
  void serve_alone();
  // Shared disks go offline too, unless they are kept so that the cache can still make room.
  void close(bool keep_disks = false);
  // Ends the term, and admits nobody until resume(), although the gate may be open.
  void suspend();
  void resume() { suspended_ = false; }
  bool suspended() const { return suspended_; }
  bool open() const { return term_ != 0; }
  // From now on the peer is a member, and has every write that was answered before.
  void require_peer();
  // New writes go to the replica. Those it has missed are answered only after caught_up().
  void link(std::shared_ptr<Replica> replica);
  void caught_up();
  // Writes to these ranges that are held for the peer will never be answered.
  void disown_held_writes(const Ranges& ranges);
  void extend_lease(Instant until);

  // Open, but making writes wait for an absent peer.
  bool holding() const;
  // No write from an earlier term can still change this node's data.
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
  Status await_lease(Term term);
  // Repeats until `with_peer` succeeds on a replica that has caught up, or the node is alone.
  template <class Action>
  Status when_safe(Term term, uint64_t sequence, Action with_peer);
  Status write_through(Term term, const Volume& volume, bool on_both_nodes);
  Status translate(const Status& outcome) const;
  Status translate(const Status& outcome, const Volume& volume) const;
  View view() const;
  void changed() REQUIRES(mutex_);

  PairContext& context_;
  ReplicationPort& engine_;
  std::atomic<Term> term_ = 0;       // 0 while closed
  std::atomic<bool> alone_ = false;  // and linked to no replica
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

// The IoPort of one client, which was admitted in `term`. Beyond what the engine's own port
// promises, a write that completes is on the standby too if that is a member, and on the disks if
// the volume's mode says so. Once the term has ended, every request fails with Fault::not_serving.
class GatedPort final : public IoPort {
 public:
  GatedPort(Gate& gate, Term term) : IoPort(gate.runtime()), gate_(gate), term_(term) {}
  void submit(const IoRequest& request, IoCompletion& completion) override {
    completion.complete(gate_.perform(term_, request));
  }
  Term term() const { return term_; }

 private:
  Gate& gate_;
  const Term term_;
};

}  // namespace dormouse
