#include "replication/role/supervisor.h"

#include "replication/session/generations.h"

namespace dormouse {
namespace {
constexpr Duration kUntilWoken = 1h;
constexpr Duration kShortestRest = 5ms;
}  // namespace

void Supervisor::start() {
  if (!context_.settings.paired) step_single();
  worker_.start("dm-role", [this] { return step(); });
}

Duration Supervisor::step() {
  if (!context_.settings.paired) return step_single();
  if (const peer::PairRecord etcd_record = arbitration_.record();
      is_rolled_back(pair_state_.report(), etcd_record))
    transitions_.notice_rollback(*role_lock_.acquire(), nullptr);
  return pair_state_.active() ? step_active() : step_inactive();
}

Duration Supervisor::step_single() {
  const auto role = role_lock_.acquire();
  if (!pair_state_.active() && !role->leaving())
    carry_out(*role, role->decide_single(pair_state_.report()), nullptr);
  return kUntilWoken;
}

Duration Supervisor::step_active() {
  const Duration heartbeat = context_.settings.heartbeat_interval();
  const auto role = role_lock_.acquire();
  if (!pair_state_.active() || role->leaving()) return heartbeat;
  if (const auto session = sessions_.as_active(); session && !session->status().ok())
    sessions_.end_active(*role, session->status());
  if (!consider_heard_report(*role)) return 0s;

  const ActiveFacts facts = gather_active_facts();
  const ActivePlan plan = role->decide_active(facts, context_.runtime.now());
  if (plan.release_writes) gate_.serve_alone();
  if (plan.peer_is_well) board_.set_peer_problem({});
  if (plan.write_back) context_.engine.maintenance.write_back_soon(WakeReason::lost_redundancy);
  carry_out(*role, plan.decision, nullptr);
  if (!pair_state_.active() || plan.decision.move == Move::switch_over) return 0s;

  sessions_.start_active_if_due(*role);
  if (sessions_.as_active()) return heartbeat;
  return std::clamp(role->redial().due_at() - context_.runtime.now(), kShortestRest, heartbeat);
}

bool Supervisor::consider_heard_report(RoleMachine& role) {
  const std::optional<peer::Report> other = reports_.take_heard();
  if (!other) return true;
  if (transitions_.notice_rollback(role, &*other)) return false;
  carry_out(role, decide_when_active(pair_state_.report(), *other), &*other);
  role.redial().note_heard(*other, context_.runtime.now());
  return pair_state_.active();
}

ActiveFacts Supervisor::gather_active_facts() const {
  ActiveFacts facts{.own = pair_state_.report()};
  if (const auto session = sessions_.as_active()) facts.session = session->view();
  facts.writes_held = gate_.holding();
  facts.etcd_record = arbitration_.record();
  facts.etcd_healthy = arbitration_.health().ok();
  return facts;
}

Duration Supervisor::step_inactive() {
  if (const auto session = sessions_.as_standby()) {
    const Duration timeout = context_.settings.timeout;
    const Duration patience = session->view().last_heard + timeout - context_.runtime.now();
    if (session->closer().status().ok() && patience > 0s) return patience;
    const auto role = role_lock_.acquire();
    if (sessions_.as_standby() == session)
      sessions_.end_standby(*role, fail(Fault::timeout, "no heartbeat for {} s", seconds(timeout)));
  }
  return step_waiting();
}

Duration Supervisor::step_waiting() {
  // The probe comes before the lock, so that a silent peer holds up nobody else.
  Result<peer::Report> probed = reports_.probe();
  const auto role = role_lock_.acquire();
  if (pair_state_.active() || sessions_.as_standby()) return 0s;
  if (role->leaving()) return kUntilWoken;

  // If etcd counts as consulted here, the checks for a rollback below see its record.
  WaitingFacts facts{.probe_failure = probed.status(),
                     .heard = reports_.take_heard(),
                     .etcd_consulted = arbitration_.consulted()};
  if (probed.ok()) facts.probed = *probed;
  if (transitions_.notice_rollback(*role, facts.heard ? &*facts.heard : nullptr) ||
      (facts.probed && transitions_.notice_rollback(*role, &*facts.probed)))
    return context_.settings.heartbeat_interval();
  facts.own = pair_state_.report();
  facts.etcd_record = arbitration_.record();

  const WaitingPlan plan = role->decide_waiting(facts, context_.runtime.now());
  board_.report_peer_problem(*role, plan.peer_problem);
  if (plan.keep_heard) reports_.keep_heard(*plan.peer);
  carry_out(*role, plan.decision, plan.peer);
  return pair_state_.active() ? 0s : plan.rest;
}

void Supervisor::carry_out(RoleMachine& role, const Decision& decision, const peer::Report* other) {
  const std::string& why = decision.reason;
  Status outcome;
  switch (decision.move) {
    case Move::none:
      return;
    case Move::wait:
      return board_.set_reason(why);
    case Move::resume:
      outcome = transitions_.begin_epoch(role, pair_state_.state().membership(), why);
      break;
    case Move::claim:
      if (pair_state_.active()) return claim_while_stranded(role, why);
      outcome = transitions_.claim(role, why);
      break;
    case Move::repeat_claim:
      return board_.report_peer_problem(role, transitions_.claim(role, why));
    case Move::accept_handover:
      outcome = transitions_.begin_epoch(role, pair_state_.alone(epoch_of(*other)), why);
      break;
    case Move::exclude_peer:
      outcome = transitions_.exclude_peer(role, why);
      break;
    case Move::hand_over:
      outcome = transitions_.hand_over(role, *other);
      break;
    case Move::switch_over:
      context_.runtime.warn("{}; handing over to the standby", why);
      return board_.report_peer_problem(role, transitions_.switch_over(role));
    case Move::record_exclusion:
      board_.set_reason(why);
      outcome = transitions_.record_exclusion(role, *other);
      break;
    case Move::step_down:
      return transitions_.step_down(role, why);
  }
  if (!outcome.ok()) board_.set_reason(outcome.message());
}

void Supervisor::claim_while_stranded(RoleMachine& role, const std::string& why) {
  const Status claimed = transitions_.claim(role, why);
  if (claimed.ok()) return;
  const bool etcd_healthy = arbitration_.health().ok();
  carry_out(role, RoleMachine::decide_after_failed_claim(claimed, etcd_healthy), nullptr);
}

}  // namespace dormouse
