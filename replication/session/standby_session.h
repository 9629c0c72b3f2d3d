#pragma once

#include "replication/link/closer.h"
#include "replication/session/health_report.h"
#include "replication/session/pair_state_store.h"
#include "replication/session/pairing.h"

namespace dormouse {

// Answers the requests that only read: allocated, digest and fetch.
Result<peer::Reply> answer_look(PairContext& context, const Translation& translation,
                                const peer::Request& request);

// The standby's side of one session. It has no thread: the connections' threads call it.
// Thread-safe.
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

  // Ends the session and revokes the active: on return it can neither write here nor get an
  // acknowledgement or a lease. Returns when its last lease runs out.
  Instant fence(const Status& reason);

  struct View {
    Instant last_heard;
    bool in_sync = false;
    uint64_t resync_bytes_left = 0;
    std::string transport;
    std::string transport_reason;
    peer::HealthReport health_report;  // the active's latest
  };
  View view() const;

 private:
  // A standby has no mirror of its own, but must not wait for room once it is fenced.
  Status confirm(uint64_t /*sequence*/) override { return {}; }
  Status still_wanted() override { return closer_.status(); }
  bool from_peer() const override { return true; }

  Result<peer::Reply> heartbeat(const peer::Request::Heartbeat& request);
  Status change(const peer::Request& request);
  Result<peer::Reply> differences();
  Status take_health_report(const peer::HealthReport& actives);
  Status clear_differences();
  Status join(const peer::Membership& membership);
  Result<peer::Reply> holdings();
  Status release(const Ranges& theirs);
  Status prove_shared(const Volume& volume, const Ranges& released);
  Status receive_batches(BatchReceiver& receiver);
  Status apply(RecordKind kind, Range theirs, Bytes data);
  // Runs `work` unless the session has ended, and makes fence() wait for it.
  Status while_unfenced(const std::function<Status()>& work);

  PairContext& context_;
  ReplicationPort& engine_;
  PairStateStore& pair_state_;
  const uint64_t session_;
  const peer::Report own_;
  const peer::Report active_;
  const Translation translation_;
  const ProblemSource own_problems_;
  std::atomic<uint64_t> last_received_ = 0;  // the active's sequence number
  Closer closer_;

  mutable Mutex mutex_;
  std::unique_ptr<Condition> idle_;
  int working_ GUARDED_BY(mutex_) = 0;
  Instant promised_until_ GUARDED_BY(mutex_);
  View view_ GUARDED_BY(mutex_);
  Ranges reported_ GUARDED_BY(mutex_);          // by differences()
  RangeSet written_lately_ GUARDED_BY(mutex_);  // since holdings()
};

}  // namespace dormouse
