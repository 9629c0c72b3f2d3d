#include "replication/role/command_rules.h"

#include "replication/role/rules.h"
#include "replication/session/pairing.h"

namespace dormouse {
namespace {

bool was_left_behind(const ForcedPromotionFacts& facts) {
  if (!is_member(facts.own)) return true;
  if (is_sole_member(facts.own)) return false;
  return !arbiter_allows_claim(facts.own, facts.etcd_record) ||
         (facts.other != nullptr && is_sole_member(*facts.other));
}

}  // namespace

Status check_promotion(const peer::Report& own, const PromoteOptions& options) {
  const bool has_been_paired = own.state().pair_id() != 0;
  if (!has_been_paired && !options.initial) {
    return fail(Fault::refused,
                "this node has never been in a pair; if its disks hold the data, run `dormouse "
                "promote --initial`");
  }
  if (has_been_paired && options.initial && !own.active()) {
    return fail(
        Fault::refused,
        "this node is already in a pair, so --initial does not apply; see `dormouse status`");
  }
  return {};
}

Status check_initial_peer(const peer::Report& own, const peer::Report& other,
                          const PromoteOptions& options) {
  TRY(check_compatible(own, other));
  if (other.active()) {
    return fail(Fault::refused,
                "node \"{}\" is active already; this one will join it as the standby",
                other.name());
  }
  if (options.overwrite_peer) return {};
  if (other.state().pair_id() != 0) {
    return fail(Fault::refused,
                "node \"{}\" holds a pair's data; promote that node, or destroy its data with "
                "--overwrite-peer",
                other.name());
  }
  return check_cache_may_be_dropped(other);
}

Status check_forced_promotion(const ForcedPromotionFacts& facts, const PromoteOptions& options) {
  const peer::Report& own = facts.own;
  // After both nodes have served alone, the operator may choose this one although the peer serves.
  const bool resolves_divergence =
      options.overwrite_peer && names_only(membership_of(own), own.node());
  const bool peer_is_active = facts.other != nullptr && facts.other->active();
  if (facts.is_standby || (peer_is_active && !resolves_divergence)) {
    return fail(Fault::refused,
                "the peer is alive and active; run `dormouse switchover` there, or stop it");
  }
  TRY(facts.cache_health);
  TRY(facts.cache_progress);
  if (own.state().half_synced()) {
    return fail(
        Fault::refused,
        "this node is only partly synced, so its data is a mix of old and new; start node \"{}\"",
        membership_of(own).active_name());
  }
  if (options.accept_data_loss) return {};
  if (own.state().rolled_back()) {
    return fail(Fault::refused,
                "this node has gone back in time, and lacks the writes that it took since; start "
                "the peer, or give those up with --accept-data-loss");
  }
  if (was_left_behind(facts)) {
    return fail(Fault::refused,
                "the peer went on without this node, and may have writes that it lacks; start the "
                "peer, or give those up with --accept-data-loss");
  }
  return {};
}

Status check_switchover(const PairSettings& settings, const SwitchoverFacts& facts) {
  if (!settings.paired) return fail(Fault::refused, "this node has no peer");
  if (!facts.active) {
    return fail(Fault::refused,
                "this node is not active; run `dormouse switchover` on the one that is, or here "
                "with --take");
  }
  if (!facts.standby_in_sync)
    return fail(Fault::refused, "the standby is not in sync; see `dormouse status`");
  if (!facts.cache_progress.ok()) {
    return fail(Fault::refused,
                "{}; repair that, or stop this node and run `dormouse promote --force` on its peer",
                facts.cache_progress.message());
  }
  if (settings.shared_disks && !facts.hung_volumes.empty()) {
    return fail(Fault::refused,
                "a request to the shared disk of volume \"{}\" may still land; kill this node, so "
                "that its peer fences it",
                facts.hung_volumes.front());
  }
  return {};
}

Status check_reconfiguration(const peer::Report& own, bool has_dirty_data) {
  // A node that may not write its shared disks drops a removed volume's dirty data, on the
  // assumption that the active node has that data too.
  if (own.shared_disks() && !own.active() && has_dirty_data &&
      (own.state().pair_id() == 0 || is_sole_member(own))) {
    return fail(Fault::refused,
                "this node alone has dirty data, and cannot write it back until it serves; see "
                "`dormouse status`");
  }
  if (is_member(own) && !is_sole_member(own)) {
    return fail(Fault::refused,
                "volumes change on the standby first: edit its configuration and run `dormouse "
                "reload` there, then here");
  }
  return {};
}

Status check_drained_disks_are_current(const peer::PairState& state, uint64_t node) {
  if (state.pair_id() == 0 || is_member(state, node)) return {};
  return fail(Fault::refused,
              "this node's cache is drained, but it is not in sync, so its disks may lack writes; "
              "run `dormouse drain` on its peer");
}

}  // namespace dormouse
