// The active node's side of one session with its standby. The session runs on threads of its own,
// through these phases:
//
//   dialing         It probes the peer, and checks that the two nodes can form a pair.
//   checking_disks  If a disk of the peer is not an accepted mirror yet, it runs the disk check.
//   syncing         The peer has accepted the session. Heartbeats and the mirror stream start, the
//                   resync runs, and then the standby is durably made a member.
//   in_sync         The standby has every answered write, and may take over.
//
// The first failure ends the session for good. Any thread may call the public methods, but only the
// holder of the role lock calls end().
#pragma once

#include "replication/session/gate.h"
#include "replication/session/health_report.h"
#include "replication/session/resync.h"

namespace dormouse {

class ActiveSession {
 public:
  enum class Phase { dialing, checking_disks, syncing, in_sync };
  struct View {
    Phase phase = Phase::dialing;
    std::optional<peer::Report> peer;  // the peer's report from before it attached
    Instant last_heard;
    bool peer_disk_failed = false;
    peer::HealthReport health_report;  // the latest from the peer
    std::string transport;
    std::string transport_reason;
    std::string problem;  // a failure that does not end the session
    uint64_t resync_total_bytes = 0;
    Instant resync_began;
    std::shared_ptr<Replica> replica;
  };
  struct Options {
    std::string avoid_rdma_because;            // empty if RDMA should be tried
    std::function<void()> publish_membership;  // writes the stored membership to etcd
    std::function<void()> on_end;
    ProblemSource own_problems;
  };

  ActiveSession(PairContext& context, PairStateStore& pair_state, Gate& gate,
                MirrorCounters& counters, Options options);
  ~ActiveSession();

  // On return the session will change neither the pair state, the gate nor the out-of-sync map
  // again. Its threads may still be waiting for a disk, until finished() is true.
  void end(const Status& reason);
  bool finished() const { return finished_; }
  // Returns success while the session lasts, and afterwards the reason why it ended.
  Status status() const { return link_->closer.status(); }
  View view() const;
  uint64_t bytes_left() const { return bytes_left_; }

 private:
  Status run();
  Result<peer::Report> attach();
  Status send_heartbeats();
  Result<std::shared_ptr<BatchSender>> open_stream();
  Resync::Hooks resync_hooks();
  Status make_member(Replica& replica, const peer::Report& other);
  Status exchange_health_reports();
  Status keep_exchanging_health_reports();

  void spawn(const char* name, std::function<Status()> body);
  // Runs `action` unless the session has ended, and makes end() wait for it.
  Status unless_ended(const std::function<Status()>& action);
  void show(const std::function<void(View&)>& edit);
  void show_problem(const Status& problem);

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
  std::shared_ptr<Replica> attached_;  // guarded by effects_lock_
  mutable Mutex mutex_;
  View view_ GUARDED_BY(mutex_);
  std::vector<std::unique_ptr<Thread>> helpers_;  // used only by thread_
  std::unique_ptr<Thread> thread_;
};

}  // namespace dormouse
