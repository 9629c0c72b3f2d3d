// The active node's end of the mirror. It sends the write ring's records to the standby in batches,
// several of which may be in flight, and tells writers when the standby has acknowledged theirs. An
// acknowledgement means that the record is in the standby's write ring: it survives the loss of
// either node, but is on neither SSD yet.
//
// The stream has no thread. Any thread may call it, and whoever waits does the work for everybody.
//
// Invariants, which are checked in release builds:
//  1. Records are sent in order of their sequence numbers, each once, with no gap.
//  2. acknowledged <= sent <= the ring's last record.
//  3. At most BatchSender::window() batches are in flight, so no batch overwrites one that the
//     standby has yet to read.
//  4. The ring keeps a record until the standby has acknowledged it and its send() has returned, or
//     until close() has made sure that the transport no longer reads it.
// An acknowledgement that does not name the oldest batch in flight is the peer's error. It ends the
// stream, as does any other failure.
#pragma once

#include <deque>

#include "cache/api/replication_port.h"
#include "cache/base/group_commit.h"
#include "cache/base/io_lock.h"
#include "replication/mirror/gatherer.h"
#include "replication/mirror/transport.h"

namespace dormouse {

struct MirrorCounters {
  std::atomic<uint64_t> batches;
  std::atomic<uint64_t> records;
  std::atomic<uint64_t> bytes;
  std::atomic<uint64_t> work_requests;
  std::atomic<uint64_t> resync_bytes;  // sent, not counting zeroes or what proved equal
  std::atomic<uint64_t> repaired_bytes;
};

class MirrorStream {
 public:
  // The stream begins after the ring's present last record. The standby has `timeout` to take each
  // batch. `on_failure` must close the sender, and may be called more than once.
  MirrorStream(Runtime& runtime, RecordStream& records, std::shared_ptr<BatchSender> sender,
               Duration timeout, MirrorCounters& counters,
               std::function<void(const Status&)> on_failure);

  uint64_t starts_after() const { return starts_after_; }
  uint64_t acknowledged() const { return acknowledgements_.reached(); }

  // Says that the records up to `sequence` are wanted on the standby, and sends a batch if one is
  // due and that needs no waiting. Somebody must still call await() for them.
  void offer(uint64_t sequence);
  // Returns once the standby has acknowledged the records up to `sequence`.
  Status await(uint64_t sequence);
  // Offers the records, and returns whether a brief poll has brought their acknowledgement.
  bool try_await(uint64_t sequence);
  // Call this once, after closing the sender. It fails every wait, and lets go of the ring.
  void close(const Status& reason);

 private:
  struct SentBatch {
    uint64_t last_sequence;
    uint64_t record_count;
    uint64_t payload_bytes;
    Instant sent_at;
  };
  enum class Urgency { only_without_waiting, somebody_waits };

  bool batch_is_due(Urgency urgency) const REQUIRES(mutex_);
  Status send_due_batches(Urgency urgency);
  Result<uint64_t> exchange();
  Result<uint64_t> take_acknowledgement_if_prompt();
  Result<uint64_t> take_acknowledgement();
  Result<uint64_t> report_if_failed(Result<uint64_t> reached);

  Runtime& runtime_;
  RecordStream& records_;
  const std::shared_ptr<BatchSender> sender_;
  const Duration timeout_;
  MirrorCounters& counters_;
  const std::function<void(const Status&)> on_failure_;
  const uint64_t starts_after_;
  Gatherer gatherer_;

  IoLock send_lock_;  // held while a batch is chosen and sent
  mutable Mutex mutex_;
  uint64_t sent_ GUARDED_BY(mutex_);
  uint64_t send_returned_ GUARDED_BY(mutex_);  // falls short of sent_ only during a send()
  uint64_t answered_ GUARDED_BY(mutex_);       // this runs a moment ahead of acknowledged()
  std::deque<SentBatch> in_flight_ GUARDED_BY(mutex_);  // the oldest first
  uint64_t bytes_in_flight_ GUARDED_BY(mutex_) = 0;
  Status failure_ GUARDED_BY(mutex_);
  GroupCommit acknowledgements_;  // each round reads one
};

}  // namespace dormouse
