#include "replication/role/pair.h"

#include "replication/role/topology.h"

namespace dormouse {
namespace {
constexpr Duration kHousekeepingInterval = 500ms;
}  // namespace

Pair::Pair(PairContext context, std::function<void(bool)> on_role)
    : context_(std::move(context)),
      pair_state_(context_),
      gate_(context_),
      arbitration_(context_, pair_state_, supervisor_waker()),
      role_lock_(context_.runtime, context_.settings),
      board_(context_.runtime),
      reports_(context_, pair_state_, board_),
      sessions_(context_, pair_state_, gate_, board_, reports_, session_hooks()),
      transitions_(context_, pair_state_, gate_, arbitration_, board_, reports_, sessions_,
                   {std::move(on_role), supervisor_waker()}),
      peer_handler_(pair_state_, role_lock_, reports_, sessions_, transitions_, supervisor_waker()),
      listener_(context_, pair_state_, peer_handler_),
      dial_check_(context_, pair_state_),
      reporter_(context_, pair_state_, gate_, arbitration_, board_, sessions_, listener_,
                dial_check_),
      stopping_(context_.runtime),
      promotion_(context_, pair_state_, arbitration_, role_lock_, board_, reports_, sessions_,
                 transitions_, reporter_, stopping_),
      commands_(context_, pair_state_, gate_, role_lock_, sessions_, transitions_, reporter_,
                stopping_),
      housekeeper_(context_.runtime),
      supervisor_(context_, pair_state_, gate_, arbitration_, role_lock_, board_, reports_,
                  sessions_, transitions_) {}

std::function<void()> Pair::supervisor_waker() {
  return [this] { supervisor_.wake(); };
}

ActiveSession::Options Pair::session_hooks() {
  return {.publish_membership = [this] { arbitration_.consult_if_healthy(); },
          .on_end = supervisor_waker(),
          .own_problems = [this] { return reporter_.own_problems(); }};
}

Result<std::unique_ptr<Pair>> Pair::open(PairContext context, std::function<void(bool)> on_role) {
  TRY_ASSIGN(context.settings.shared_disks,
             disks_are_shared(context.engine.status.superblock(), context.settings));
  std::unique_ptr<Pair> pair(new Pair(std::move(context), std::move(on_role)));
  TRY(pair->pair_state_.load());
  if (pair->pair_state_.state().pair_id() == 0) {
    // No peer needs to know which ranges change. With whole volumes marked as out of sync, the map
    // stays at one run for each volume.
    ReplicationPort& engine = pair->context_.engine;
    for (const Volume* volume : engine.status.volumes().all())
      engine.metadata.mark_out_of_sync({volume->range()});
  }
  if (pair->context_.settings.paired) TRY(pair->listener_.bind());
  return pair;
}

void Pair::start() {
  listener_.start();
  arbitration_.start();
  if (context_.settings.paired)
    housekeeper_.start("dm-housekeeper", [this] { return keep_house(); });
  supervisor_.start();
}

Duration Pair::keep_house() {
  listener_.retry();
  // If this fails, the cache device has failed for good, and reports that itself.
  std::ignore = pair_state_.store_if_due();
  dial_check_.run_if_due(sessions_.as_standby().get());
  return kHousekeepingInterval;
}

void Pair::abort() {
  stopping_.close(stopped());
  gate_.close();
  supervisor_.stop();
  housekeeper_.stop();
  arbitration_.stop();
  {
    const auto role = role_lock_.acquire();
    role->on_leaving();
    // A change of role that was in progress may have opened the gate again.
    gate_.close();
    sessions_.end_active(*role, stopped());
    sessions_.end_standby(*role, stopped());
  }
  // This waits for the connections' threads, which may need the role lock.
  listener_.stop();
  sessions_.join_ended(*role_lock_.acquire());
}

Status Pair::demote() {
  transitions_.suspend_clients(*role_lock_.acquire());
  return {};
}

Pair::History Pair::history() const {
  const peer::PairState state = pair_state_.state();
  return {state.pair_id() != 0 ? state.pair_id() : pair_state_.node(), state.flushed_history(),
          state.unflushed_history(), state.membership().epoch()};
}

}  // namespace dormouse
