// This is where a write becomes durable. The committer copies records from the write ring to the
// log on the SSD, and flushes the SSD; see commit_round(). It does so at once for whoever calls
// sync(), and callers that overlap share one write and one flush. Without such a call, its own
// thread begins a commit within a fifth of a second, or as soon as the ring is a quarter full.
//
// Any thread may call it. The first failure of the SSD is final, and closes the ring.
#pragma once

#include "cache/base/group_commit.h"
#include "cache/base/worker.h"
#include "cache/write/bulk_writer.h"

namespace dormouse {

class Committer {
 public:
  Committer(Store& store, Compactor& compactor, SetCleaner& cleaner);
  void start();
  void stop();

  // Returns once every record that was appended before the call is durable. If the log is full and
  // only an impaired disk could make room, it fails after that disk's io_timeout or `patience`,
  // whichever is shorter.
  Status sync(Duration patience = Duration::max());
  // True if every record in the ring is durable.
  bool synced() const { return commit_.reached() >= store_.ring.last_sequence(); }
  // Call this when there is something new to log: a record, or the news that older records are
  // durable on both nodes (see OutOfSyncMap).
  void schedule_commit();
  // Commits without the usual delay, because a writer is waiting for room.
  void hurry();

 private:
  Status await_room(uint64_t sequence, Duration patience);
  Result<uint64_t> commit_round();
  Result<uint64_t> log_after(uint64_t logged);
  Duration step();
  bool has_work() const;

  Store& store_;
  Compactor& compactor_;
  BulkWriter bulk_writer_;
  GroupCommit commit_;
  std::atomic<bool> started_ = false;
  std::atomic<bool> timer_running_ = false;
  std::atomic<bool> hurried_ = false;
  Instant due_ = kNever;  // when the next commit is due; only the worker uses this
  Worker worker_;
};

}  // namespace dormouse
