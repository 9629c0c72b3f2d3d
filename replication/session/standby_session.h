// The standby's side of one session. It applies the active node's writes, answers its requests, and
// grants it the read lease. It has no thread of its own. The threads of the peer's connections call
// it, and any other thread may too. An acknowledged batch is in this node's write ring, and is
// durable once a later `flush` request has been answered.
#pragma once

#include "replication/link/closer.h"
#include "replication/session/block_release.h"
#include "replication/session/health_report.h"
#include "replication/session/pair_state_store.h"
#include "replication/session/pairing.h"

namespace dormouse {

class StandbySession final : private Mirror {
 public:
  // `own` is this node's report from before it attached.
  StandbySession(PairContext& context, PairStateStore& pair_state, uint64_t session,
                 peer::Report own, peer::Report active, ProblemSource own_problems,
                 std::function<void()> on_end);

  uint64_t session() const { return session_; }
  const peer::Report& active() const { return active_; }
  Closer& closer() { return closer_; }

  Result<peer::Reply> answer(const peer::Request& request);
  // Applies batches to this node's engine until the session ends.
  void run_stream(const std::shared_ptr<Channel>& channel,
                  const peer::Request::OpenStream& request);

  // Ends the session. On return the active node can neither write here nor get an acknowledgement
  // or a lease. The result is the time at which the last lease that was granted runs out.
  Instant end(const Status& reason);

  struct View {
    Instant last_heard;
    bool in_sync = false;
    uint64_t resync_bytes_left = 0;
    std::string transport;
    std::string transport_reason;
    peer::HealthReport health_report;  // the latest from the active node
  };
  View view() const;

 private:
  // A standby has no mirror of its own, but must not wait for room once the session has ended.
  Status confirm(uint64_t /*sequence*/) override { return {}; }
  Status still_wanted() override { return closer_.status(); }
  bool from_peer() const override { return true; }

  Result<peer::Reply> heartbeat(const peer::Request::Heartbeat& request);
  // Carries out the requests that change the data or the pair state, which end() waits for.
  Status change(const peer::Request& request);
  Result<peer::Reply> differences();
  Status take_health_report(const peer::HealthReport& report);
  Status clear_differences();
  Status join(const peer::Membership& membership);
  Status receive_batches(BatchReceiver& receiver);
  Status apply(RecordKind kind, Range theirs, Bytes data);
  // Runs `work` unless the session has ended, and makes end() wait for it.
  Status unless_ended(const std::function<Status()>& work);

  PairContext& context_;
  ReplicationPort& engine_;
  PairStateStore& pair_state_;
  const uint64_t session_;
  const peer::Report own_;
  const peer::Report active_;
  const Translation translation_;
  const ProblemSource own_problems_;
  BlockReleaser releaser_;
  std::atomic<uint64_t> last_received_ = 0;  // the active's sequence number
  Closer closer_;

  mutable Mutex mutex_;
  std::unique_ptr<Condition> idle_;
  int working_ GUARDED_BY(mutex_) = 0;
  Instant lease_granted_until_ GUARDED_BY(mutex_);
  View view_ GUARDED_BY(mutex_);
  Ranges reported_ GUARDED_BY(mutex_);  // the out-of-sync map as differences() sent it
};

}  // namespace dormouse
