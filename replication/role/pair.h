#pragma once

#include "replication/role/arbitration.h"
#include "replication/role/peer_service.h"
#include "replication/role/redial.h"
#include "replication/role/rules.h"
#include "replication/session/verify.h"

namespace dormouse {

enum class Role { single, active, standby, waiting };
enum class PeerState { in_sync, syncing, absent };
const char* name_of(Role role);
const char* name_of(PeerState state);

struct PairStatus {
  Role role = Role::waiting;
  uint64_t epoch = 0;
  std::string reason;  // why it is waiting
  bool demoted = false;
  bool promotable = false;  // by its own record, it has every flushed write
  PeerState peer_state = PeerState::absent;
  std::string peer_name;
  std::string peer_nbd_listen;
  std::string peer_problem;
  bool peer_refused = false;  // the problem will not repair itself
  bool peer_disk_failed = false;
  std::string transport;
  std::string transport_reason;
  uint64_t resync_bytes_left = 0;
  uint64_t resync_total_bytes = 0;
  std::optional<Duration> resync_time_left;
  Status arbiter;
  // All that is wrong with this node, its devices, etcd and the peer.
  Problems problems;
};

struct PromoteOptions {
  bool initial = false;
  bool force = false;
  bool overwrite_peer = false;
  bool accept_data_loss = false;
  bool skip_fence = false;
};

// A node's role, with or without a peer: it applies the rules, runs the sessions, and opens and
// closes the gate. Thread-safe.
class Pair final : private PeerService::Owner {
 public:
  // `on_role` is told, in order, when the node starts and stops serving. It must not block.
  static Result<std::unique_ptr<Pair>> open(PairContext context,
                                            std::function<void(bool serving)> on_role);
  void start();
  // Stops serving, and hands over to the peer or signs out with it, so that it goes on at once.
  void leave();
  // Makes every call that waits give up. Abort the engine first. Without leave() this is as good
  // as a kill.
  void abort();
  ~Pair() override;

  Gate& gate() { return gate_; }
  PairStatus status() const;
  // See PairState.
  struct History {
    uint64_t origin;  // the same on both nodes, and before and after pairing
    uint64_t flushed;
    uint64_t unflushed;
    uint64_t epoch;
  };
  History history() const;
  const MirrorCounters& counters() const { return counters_; }

  // The operator's commands.
  Status promote(const PromoteOptions& options);
  // For a cluster manager. Drops the clients, and admits none until the next promote() or
  // take_switchover(), whatever this node's role in the pair is meanwhile.
  Status demote();
  Status switchover();
  // On the standby: asks the active for a switchover.
  Status take_switchover();
  Status drain();
  // Runs `change`, which adds, removes or grows volumes, with no session in progress. A standby
  // signs out first, and joins again once the active has the same volumes.
  Status reconfigure(const std::function<Status()>& change);
  Result<VerifyFindings> verify(const VerifyOptions& options, const Progress& progress);

 private:
  Pair(PairContext context, std::function<void(bool)> on_role);

  void hear(const peer::Report& other) override;
  peer::Reply follow(uint64_t session, const peer::Report& active) override;
  Status give_way() override;
  std::shared_ptr<StandbySession> follower() const override { return follower_.get(); }

  Duration step();
  Duration step_single();
  Duration step_active();
  Duration step_inactive();

  Duration keep_up();
  Status listen();
  void test_dialing();
  Problems own_problems() const;
  Problems all_problems(const PairStatus& status, const peer::HealthReport& peers_health) const;

  // These need decisions_.
  // True if etcd or `other`, which may be null, shows that this node has gone back in time. It has
  // then stopped serving.
  bool notice_rollback(const peer::Report* other);
  void heed_arbiter(const peer::Report& own);
  void note_topology(peer::PairState& state) const;
  Status fit_volumes_to(const peer::Report& active);
  void act(const Decision& decision, const peer::Report* other);
  Status claim(const std::string& why);
  Status begin_epoch(const peer::Membership& membership, const std::string& why);
  Status record_sole_member(const peer::Report& other, uint64_t epoch);
  Status yield_to(const peer::Report& other);
  Status hand_over();
  Status sign_out();
  void step_down(const std::string& why);
  void stop_serving();
  void become_inactive(const std::string& why);
  void start_lead();
  void end_lead(const Status& reason);
  void end_following(const Status& reason);
  Status fence_peer();

  void admit_clients();
  Status become_active(const PromoteOptions& options);
  Status promote_initial(const PromoteOptions& options);
  Status promote_by_force(const PromoteOptions& options);
  Result<peer::Report> probe();
  std::optional<peer::Report> session_partner() const;
  std::shared_ptr<Replica> in_sync_replica() const;
  void set_peer_problem(const Status& problem);

  PairContext context_;
  Runtime& runtime_;
  const PairSettings& settings_;
  const std::function<void(bool)> on_role_;
  PairStateStore pair_state_;
  Gate gate_;
  Arbitration arbitration_;
  MirrorCounters counters_{};

  Shared<std::shared_ptr<ActiveSession>> lead_;
  Shared<std::shared_ptr<StandbySession>> follower_;
  Shared<std::optional<peer::Report>> heard_;
  Shared<std::string> reason_;
  Shared<std::string> peer_name_;
  Shared<Status> peer_problem_;
  Shared<Status> listen_failure_;
  Shared<Status> dial_failure_;
  std::atomic<uint64_t> disk_check_bytes_left_ = 0;
  Closer closer_;  // for the operator's commands

  IoLock decisions_;  // held while the role or the pair_state's membership changes, and over these:
  std::shared_ptr<ActiveSession> ended_lead_;  // until its threads finish
  bool leaving_ = false;
  bool deposed_ = false;    // a sole member, but another node was forced
  Instant promised_until_;  // the peer's lease
  Instant alone_since_;
  bool drain_due_ = false;
  Redial redial_;
  Instant claim_at_;
  Instant peer_last_heard_;  // in a session
  bool witnessed_ = false;   // since this node started, the peer has checked its generation

  // The upkeep's own, once it has started.
  std::unique_ptr<PeerService> service_;
  Instant dial_test_at_;
  bool dial_failed_once_ = false;

  Worker upkeep_;
  Worker supervisor_;
};

}  // namespace dormouse
