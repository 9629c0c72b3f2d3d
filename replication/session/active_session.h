#pragma once

#include "replication/session/gate.h"
#include "replication/session/health_report.h"
#include "replication/session/resync.h"

namespace dormouse {

// The active's side of one session with its standby, on threads of its own: attach, open the
// stream, resync, make the peer a member, then keep it so. The first failure ends it for good.
// The public methods are for the one thread that decides roles; view() is for any.
class ActiveSession {
 public:
  enum class Phase { dialing, checking_disks, syncing, in_sync };
  struct View {
    Phase phase = Phase::dialing;
    std::optional<peer::Report> peer;  // as it was before attaching
    Instant last_heard;
    bool peer_disk_failed = false;
    peer::HealthReport health_report;  // the peer's latest
    std::string transport;
    std::string transport_reason;
    std::string problem;  // that does not end the session
    uint64_t resync_total_bytes = 0;
    Instant resync_began;
    std::shared_ptr<Replica> replica;
  };
  struct Options {
    std::string avoid_rdma_because;  // empty to try it
    std::function<void()> publish;   // offers the pair_state's membership to the arbiter
    std::function<void()> on_end;
    ProblemSource own_problems;
  };

  ActiveSession(PairContext& context, PairStateStore& pair_state, Gate& gate,
                MirrorCounters& counters, Options options);
  ~ActiveSession();

  // On return the session will change neither the pair_state, the gate nor the change tracker
  // again. Its threads may still be waiting for a disk.
  void end(const Status& reason);
  bool finished() const { return finished_; }
  // Success while the session lasts.
  Status status() const { return link_->closer.status(); }
  View view() const;
  uint64_t bytes_left() const { return bytes_left_; }

 private:
  Status run();
  Result<peer::Report> attach();
  Status beat();
  Result<std::shared_ptr<BatchSender>> open_stream();
  Status exchange_differences(const peer::Report& other, bool peer_is_member);
  Status copy_changed(Replica& replica, bool peer_is_complete);
  Status make_member(Replica& replica, const peer::Report& other);
  Status exchange_health_reports();
  Status keep_exchanging_health_reports();
  Status keep_durable_on_both(Replica& replica);
  Status keep_repaired(Replica& replica);
  Status keep_released();
  Status keep_warm();

  void spawn(const char* name, std::function<Status()> body);
  Status unless_ended(const std::function<Status()>& action);
  void show(const std::function<void(View&)>& edit);

  PairContext& context_;
  ReplicationPort& engine_;
  PairStateStore& pair_state_;
  Gate& gate_;
  MirrorCounters& counters_;
  const Options options_;
  const peer::Report own_;
  const std::shared_ptr<SessionLink> link_;
  std::atomic<uint64_t> bytes_left_ = 0;
  std::atomic<bool> finished_ = false;

  IoLock health_report_lock_;
  IoLock effects_lock_;
  std::shared_ptr<Replica> attached_;  // under that lock
  mutable Mutex mutex_;
  View view_ GUARDED_BY(mutex_);
  std::vector<std::unique_ptr<Thread>> helpers_;  // the main thread's own
  std::unique_ptr<Thread> thread_;
};

}  // namespace dormouse
