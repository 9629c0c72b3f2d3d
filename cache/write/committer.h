#pragma once

#include "cache/base/group_commit.h"
#include "cache/base/worker.h"
#include "cache/write/bulk_writer.h"

namespace dormouse {

// Moves records from the ring to the log: at once for whoever asks, all askers sharing one write
// and one flush, and otherwise within a fifth of a second. Thread-safe.
class Committer {
 public:
  Committer(Store& store, Compactor& compactor, SetCleaner& cleaner);
  void start();
  void stop();

  // Returns once every record appended before the call is durable. If only a impaired disk could
  // make room for them, it fails after that disk's io_timeout or `patience`, whichever is shorter.
  Status sync(Duration patience = Duration::max());
  bool synced() const { return commit_.reached() >= store_.ring.last_sequence(); }
  // There is a new record, or a new accounted sequence number.
  void notice();
  // A writer is waiting for room.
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
  std::atomic<bool> working_ = false;
  std::atomic<bool> timer_running_ = false;
  std::atomic<bool> hurried_ = false;
  Instant due_ = kNever;  // the worker's own
  Worker worker_;
};

}  // namespace dormouse
