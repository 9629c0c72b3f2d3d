#include "replication/role/rules.h"

#include "replication/session/generations.h"
#include "replication/session/pairing.h"

namespace dormouse {
namespace {

bool same_pair(const peer::Report& a, const peer::Report& b) {
  return a.state().pair_id() == b.state().pair_id() && a.node() != b.node();
}

bool has_yielded_to(const peer::Report& giver, const peer::Report& taker) {
  return names_only(membership_of(giver), taker.node()) && epoch_of(giver) > epoch_of(taker) &&
         !taker.state().half_synced() && !giver.state().rolled_back();
}

bool has_gone_on(const peer::Report& other, const peer::Report& own) {
  return membership_of(other).active() == other.node() && epoch_of(other) > epoch_of(own);
}

// A sole member's epoch ends only by its own act, so a peer that follows another has been forced.
bool has_diverged(const peer::Report& sole, const peer::Report& other) {
  return is_sole_member(sole) && membership_of(other).active() == other.node() &&
         !other.state().rolled_back() &&
         (membership_of(other).forced() || membership_of(sole).forced() || is_sole_member(other)) &&
         (is_sole_member(other) || epoch_of(other) >= epoch_of(sole));
}

bool outranks(const peer::Report& a, const peer::Report& b) {
  const auto rank = [](const peer::Report& node) {
    return std::tuple(node.state().may_overwrite_peer(), epoch_of(node), node.node());
  };
  return rank(a) > rank(b);
}

std::string divergence(const peer::Report& a, const peer::Report& b) {
  return fmt::format(
      "nodes \"{}\" and \"{}\" have each served alone, so each may hold writes that the other "
      "lacks; "
      "run `dormouse promote --force --overwrite-peer` on the one to keep",
      a.name(), b.name());
}

// Neither is active, and neither is a sole member.
bool should_yield(const peer::Report& own, const peer::Report& other) {
  // A yield cannot be taken back if the peer then loses power.
  if (other.unflushed() || other.cache_failed() || other.cache_stalled() ||
      other.state().rolled_back() || epoch_of(own) > epoch_of(other))
    return false;
  // Both were stopped at once, and each handed over to the other.
  const bool crossed = epoch_of(own) == epoch_of(other) &&
                       names_only(membership_of(own), other.node()) &&
                       names_only(membership_of(other), own.node()) && !other.state().half_synced();
  if (!crossed && !(is_member(other) && includes(membership_of(other), own.node()))) return false;
  if (crossed ? own.state().half_synced() : !is_member(own)) return true;
  if (own.lost_memory() != other.lost_memory()) return own.lost_memory();
  if (other.revision() > 0 && has_changed_disk(own) != has_changed_disk(other))
    return has_changed_disk(own);
  return crossed ? own.node() < other.node() : membership_of(other).active() == other.node();
}

// Restarted with other settings, it cannot follow the active node, which may be waiting for it.
bool must_sign_out(const peer::Report& own, const peer::Report& other) {
  return other.active() && !is_sole_member(other) && epoch_of(own) == epoch_of(other) &&
         is_member(own) && !check_compatible(own, other).ok();
}

// Trouble that passes can strike both nodes at once, and each would then leave the other behind. So
// only the arbiter, or having been the active node, lets one act on it.
bool failed_beside(const peer::Report& own, const peer::Report& other) {
  const bool in_trouble = other.saturated() || other.cache_stalled();
  const bool may_judge = own.has_arbiter() || membership_of(own).active() == own.node();
  return (other.cache_failed() || other.state().rolled_back() || (in_trouble && may_judge)) &&
         !other.active() && is_member(own) && epoch_of(own) >= epoch_of(other);
}

const char* failure_of(const peer::Report& other) {
  return other.state().rolled_back() ? "the peer has gone back in time"
                                     : "a device of the peer has failed";
}

Decision wait_for(std::string reason) { return {Move::none, std::move(reason)}; }

}  // namespace

Decision decide_when_inactive(const peer::Report& own, const peer::Report* other, bool overdue) {
  if (own.cache_failed())
    return wait_for("the cache device has failed; replace it and run `dormouse format`");
  if (own.cache_stalled()) return wait_for("the cache device is full or hangs");
  if (own.state().pair_id() == 0) {
    return wait_for(
        other != nullptr && other->active()
            ? "waiting for the active node to take this one as its standby; its status says more"
            : "this is a new pair; run `dormouse promote --initial` on the node whose disks hold "
              "the data");
  }
  if (own.state().rolled_back()) {
    return wait_for(
        "this node has gone back in time, as after a restore from a backup, so its data is old; "
        "start its peer, which will bring it up to date, or serve the old data with `dormouse "
        "promote --force --accept-data-loss`");
  }
  if (other != nullptr && is_rolled_back(*other, own)) {
    if (other->active()) return wait_for("the peer has gone back in time, and must stop serving");
    other = nullptr;  // until it has taken note, nothing that it says can be believed
  }
  if (other != nullptr && !same_pair(own, *other)) other = nullptr;
  // A clone must neither hand over nor take over on the original's behalf.
  if (other != nullptr && other->in_session() && !other->cache_stalled())
    return wait_for("the peer is still in a session; if that lasts, this node is a clone");
  if (other != nullptr && has_yielded_to(*other, own)) return {Move::adopt, "the peer handed over"};
  if (is_sole_member(own)) {
    if (other == nullptr || !has_diverged(own, *other))
      return {Move::resume, "it alone has every write"};
    return wait_for(divergence(own, *other));
  }
  if (other != nullptr && !other->active() && !is_sole_member(*other) &&
      should_yield(own, *other)) {
    return {Move::yield, "the peer has every write"};
  }
  if (other != nullptr && must_sign_out(own, *other))
    return {Move::yield, "the nodes' configurations differ"};
  // The arbiter may never have heard of that epoch, and would grant a claim.
  if (other != nullptr && is_member(own) && has_gone_on(*other, own))
    return {Move::stand_aside, fmt::format("node \"{}\" has gone on alone", other->name())};

  const std::string& last_active = membership_of(own).active_name();
  if (own.state().half_synced())
    return wait_for(
        fmt::format("this node is only partly synced, and needs node \"{}\"", last_active));
  if (!is_member(own))
    return wait_for(
        fmt::format("node \"{}\" may have writes that this one lacks; start it", last_active));
  const bool peer_failed = other != nullptr && failed_beside(own, *other);
  if (other != nullptr && !peer_failed && !(overdue && own.has_arbiter() && !own.lost_memory()))
    return wait_for("agreeing with the peer who serves");
  if (own.lost_memory() && !(peer_failed && other->state().rolled_back())) {
    return wait_for(
        "this node lost its memory, so its peer may have unflushed writes that it lacks; start the "
        "peer, or run `dormouse promote --force`");
  }
  if (own.has_arbiter())
    return {Move::claim, peer_failed ? failure_of(*other) : "the peer is gone"};
  if (peer_failed) return {Move::take_over, failure_of(*other)};
  return wait_for(
      "the peer is gone and there is no etcd; if it is down, run `dormouse promote --force`");
}

Decision decide_when_active(const peer::Report& own, const peer::Report& other) {
  if (!same_pair(own, other) || is_rolled_back(other, own)) return {};
  if (has_yielded_to(other, own)) return {Move::adopt, "the peer signed out"};
  if (is_sole_member(own)) {
    const bool loses = has_diverged(own, other) && other.active() && outranks(other, own);
    return loses ? Decision{Move::step_down, divergence(own, other)} : Decision();
  }
  if (has_gone_on(other, own))
    return {Move::step_down, fmt::format("node \"{}\" has taken over", other.name())};
  if (!own.has_arbiter() && failed_beside(own, other) &&
      includes(membership_of(own), other.node())) {
    return {Move::take_over, failure_of(other)};
  }
  return {};
}

Status check_nothing_unwritten(const peer::Report& standby) {
  if (!standby.shared_disks() || !standby.dirty_before_pairing()) return {};
  return fail(Fault::refused,
              "node \"{}\" has dirty data from before the pair; promote that node instead, or lose "
              "the data with --overwrite-peer",
              standby.name());
}

Status may_follow(const peer::Report& own, const peer::Report& active) {
  TRY(check_neither_is_rolled_back(own, active));
  TRY(check_compatible(own, active));
  if (own.active()) return fail(Fault::refused, "node \"{}\" is active too", own.name());
  if (own.cache_failed())
    return fail(Fault::refused, "the cache device of node \"{}\" has failed", own.name());
  if (own.cache_stalled())
    return fail(Fault::refused, "the cache device of node \"{}\" is full or hangs", own.name());
  if (own.saturated())
    return fail(Fault::refused,
                "a disk of node \"{}\" has failed, and its cache cannot make up for it",
                own.name());
  if (active.state().may_overwrite_peer()) return {};
  if (own.state().pair_id() == 0) return check_nothing_unwritten(own);
  if (!same_pair(own, active)) {
    return fail(Fault::refused,
                "node \"{}\" belongs to another pair; format it, or run `dormouse promote "
                "--overwrite-peer` on node \"{}\"",
                own.name(), active.name());
  }
  if (epoch_of(active) < epoch_of(own))
    return fail(Fault::refused, "epoch {} has ended", epoch_of(active));
  if (is_sole_member(own)) return {Fault::refused, divergence(own, active)};
  if (own.state().rolled_back() && own.state().served_unwitnessed()) {
    return fail(
        Fault::refused,
        "node \"{}\" has gone back in time and may have served since, so it may hold writes "
        "that node \"{}\" lacks; to give those up, run `dormouse promote --overwrite-peer` "
        "on node \"{}\"",
        own.name(), active.name(), active.name());
  }
  return {};
}

bool arbiter_allows_claim(const peer::Report& own, const peer::PairRecord& stored) {
  const peer::Membership& members = stored.membership();
  if (own.state().left_out_in_epoch() > std::max(epoch_of(own), members.epoch())) return false;
  // The active node records a standby before it tells it, and drops it only by a new epoch.
  const bool missed_join = is_member(own) && members.epoch() == epoch_of(own) &&
                           names_only(members, membership_of(own).active());
  return members.epoch() < epoch_of(own) || includes(members, own.node()) || missed_join;
}

bool arbiter_deposes(const peer::Report& own, const peer::PairRecord& stored) {
  const peer::Membership& members = stored.membership();
  if (members.epoch() < epoch_of(own) || members.active() == own.node()) return false;
  // A sole member's peer cannot have acted on a mere claim; the arbiter granted it too late.
  return !is_sole_member(own) ||
         ((members.forced() || stored.serving()) && !own.state().may_overwrite_peer());
}

bool is_agreed_record(const peer::Report& own, const peer::PairRecord& stored) {
  const peer::PairState& state = own.state();
  return state.record_id() == 0 || (state.record_id() == stored.id() && !state.record_id_pending());
}

bool has_published(const peer::Report& own, const peer::PairRecord& stored) {
  return stored.serving() && stored.membership().epoch() == epoch_of(own) &&
         stored.membership().active() == own.node();
}

bool should_publish(const peer::Report& own, const peer::PairRecord& stored) {
  // A node that hands over has recorded that before it stops being active.
  if (membership_of(own).active() != own.node() || arbiter_deposes(own, stored)) return false;
  const auto is_current = [&](const peer::Generation& seen) {
    return seen.node() == own.node() &&
           seen.number() == own.state().generations().rbegin()->number();
  };
  const bool up_to_date =
      stored.serving() && stored.id() == own.state().record_id() &&
      stored.membership().SerializeAsString() == membership_of(own).SerializeAsString() &&
      std::ranges::any_of(stored.generations(), is_current);
  return !up_to_date && (is_sole_member(own) || stored.membership().epoch() <= epoch_of(own));
}

// A new id in each epoch also tells an etcd from a copy of it that only one node has moved to.
bool needs_new_record_id(const peer::Report& own, const peer::PairRecord& stored) {
  const uint64_t id = own.state().record_id();
  return is_sole_member(own) ? id == 0 || stored.id() != id || !has_published(own, stored)
                             : id != 0 && stored.id() != id;
}

}  // namespace dormouse
