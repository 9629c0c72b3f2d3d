// Takes clients' requests through the gate without ever making the caller wait. The caller is
// usually an event loop that serves many clients.
//
//   request                                  runs on               completes on
//   a read that DRAM holds                   the caller's thread   the same
//   a write that finds room, on one node     the caller's thread   the same
//   the same, with a standby in sync         the caller's thread   the worker that awaits replies
//   the same, alone, over a quick link       the caller's thread   the same, in unplug_and_poll()
//   a small read that the SSD holds          the caller's thread   the SSD's thread
//   anything else                            a worker              that worker
//
// A worker runs Gate::execute(), so whatever is unusual is decided in one place. Any thread may
// call the dispatcher. Every request must have completed, and every call have returned, before the
// gate is destroyed.
#pragma once

#include "cache/base/worker_pool.h"
#include "replication/session/gate.h"

namespace dormouse {

class Dispatcher {
 public:
  Dispatcher(PairContext& context, Gate& gate);

  // These three have the contract of IoPort's.
  void submit(Term term, const IoRequest& request, IoCompletion& completion);
  void unplug();
  void unplug_and_poll();

 private:
  // A write that is in the ring, and waits for the standby.
  struct UnconfirmedWrite {
    Gate::AppendedWrite write;
    std::shared_ptr<Replica> replica;
    IoCompletion* completion;
  };

  void submit_read(Term term, const IoRequest& request, IoCompletion& completion);
  void read_on_worker(Term term, const IoRequest& request, IoCompletion& completion);
  void submit_write(Term term, const IoRequest& request, IoCompletion& completion);
  void execute_on_worker(WorkerPool::LaneId lane, Term term, const IoRequest& request,
                         IoCompletion& completion);
  void finish_on_worker(const Gate::AppendedWrite& write, IoCompletion& completion);
  std::optional<UnconfirmedWrite> take_lone_write();
  void complete_confirmed_writes();
  bool take_unconfirmed(std::vector<UnconfirmedWrite>& writes);

  ReplicationPort& engine_;
  Gate& gate_;

  std::atomic<bool> plugged_ = false;  // writes have joined unconfirmed_ since the last unplug()
  Mutex mutex_;
  std::vector<UnconfirmedWrite> unconfirmed_ GUARDED_BY(mutex_);
  bool confirming_ GUARDED_BY(mutex_) = false;  // a worker runs complete_confirmed_writes()
  WorkerPool workers_;
};

}  // namespace dormouse
