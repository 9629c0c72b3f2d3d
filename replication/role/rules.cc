#include "replication/role/rules.h"

#include "replication/session/generations.h"
#include "replication/session/pairing.h"

namespace dormouse {
namespace {

bool same_pair(const peer::Report& a, const peer::Report& b) {
  return a.state().pair_id() == b.state().pair_id() && a.node() != b.node();
}

bool has_handed_over(const peer::Report& giver, const peer::Report& taker) {
  return names_only(membership_of(giver), taker.node()) && epoch_of(giver) > epoch_of(taker) &&
         !taker.state().half_synced() && !giver.state().rolled_back();
}

bool has_gone_on(const peer::Report& other, const peer::Report& own) {
  return membership_of(other).active() == other.node() && epoch_of(other) > epoch_of(own);
}

// Returns whether both nodes may have served alone. Only a sole member itself can end its epoch, so
// if the peer also names itself as active, an operator has forced one of the two.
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

// Chooses which node serves when neither is active and neither is a sole member.
bool should_hand_over(const peer::Report& own, const peer::Report& other) {
  // A handover cannot be taken back, so the peer must not have writes that a power cut could lose.
  if (other.unflushed() || other.cache_failed() || other.cache_stalled() ||
      other.state().rolled_back() || epoch_of(own) > epoch_of(other))
    return false;
  // The handovers cross if both nodes are stopped at once, and each hands over to the other.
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

// A standby that has restarted with other settings cannot attach, but the active node may be
// holding writes for it.
bool must_withdraw(const peer::Report& own, const peer::Report& other) {
  return other.active() && !is_sole_member(other) && epoch_of(own) == epoch_of(other) &&
         is_member(own) && !check_compatible(own, other).ok();
}

// Returns whether this node may go on without a peer that reports a failure. Trouble that passes
// can strike both nodes at once, and each would then exclude the other. So a node may act on such
// trouble only if etcd will choose between them, or if it was the active node.
bool may_exclude(const peer::Report& own, const peer::Report& other) {
  const bool in_trouble = other.saturated() || other.cache_stalled();
  const bool may_judge = own.has_arbiter() || membership_of(own).active() == own.node();
  return (other.cache_failed() || other.state().rolled_back() || (in_trouble && may_judge)) &&
         !other.active() && is_member(own) && epoch_of(own) >= epoch_of(other);
}

const char* failure_of(const peer::Report& other) {
  return other.state().rolled_back() ? "the peer has gone back in time"
                                     : "a device of the peer has failed";
}

Decision wait_for(std::string reason) { return {Move::wait, std::move(reason)}; }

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
    // Until the peer has recorded its rollback, nothing that it says can be believed.
    other = nullptr;
  }
  if (other != nullptr && !same_pair(own, *other)) other = nullptr;
  // A clone must neither hand over nor take over on the original's behalf.
  if (other != nullptr && other->in_session() && !other->cache_stalled())
    return wait_for("the peer is still in a session; if that lasts, this node is a clone");
  if (other != nullptr && has_handed_over(*other, own))
    return {Move::accept_handover, "the peer handed over"};
  if (is_sole_member(own)) {
    if (other == nullptr || !has_diverged(own, *other))
      return {Move::resume, "it alone has every write"};
    return wait_for(divergence(own, *other));
  }
  if (other != nullptr && !other->active() && !is_sole_member(*other) &&
      should_hand_over(own, *other)) {
    return {Move::hand_over, "the peer has every write"};
  }
  if (other != nullptr && must_withdraw(own, *other))
    return {Move::hand_over, "the nodes' configurations differ"};
  // This node must store the peer's epoch, since etcd may never have heard of that epoch and would
  // then grant a claim.
  if (other != nullptr && is_member(own) && has_gone_on(*other, own))
    return {Move::record_exclusion, fmt::format("node \"{}\" has gone on alone", other->name())};

  const std::string& last_active = membership_of(own).active_name();
  if (own.state().half_synced())
    return wait_for(
        fmt::format("this node is only partly synced, and needs node \"{}\"", last_active));
  if (!is_member(own))
    return wait_for(
        fmt::format("node \"{}\" may have writes that this one lacks; start it", last_active));
  const bool peer_failed = other != nullptr && may_exclude(own, *other);
  if (other != nullptr && !peer_failed && !(overdue && own.has_arbiter() && !own.lost_memory()))
    return wait_for("agreeing with the peer who serves");
  if (own.lost_memory() && !(peer_failed && other->state().rolled_back())) {
    return wait_for(
        "this node lost its memory, so its peer may have unflushed writes that it lacks; start the "
        "peer, or run `dormouse promote --force`");
  }
  if (own.has_arbiter())
    return {Move::claim, peer_failed ? failure_of(*other) : "the peer is gone"};
  if (peer_failed) return {Move::exclude_peer, failure_of(*other)};
  return wait_for(
      "the peer is gone and there is no etcd; if it is down, run `dormouse promote --force`");
}

Decision decide_when_active(const peer::Report& own, const peer::Report& other) {
  if (!same_pair(own, other) || is_rolled_back(other, own)) return {};
  if (has_handed_over(other, own)) return {Move::accept_handover, "the standby withdrew"};
  if (is_sole_member(own)) {
    const bool loses = has_diverged(own, other) && other.active() && outranks(other, own);
    return loses ? Decision{Move::step_down, divergence(own, other)} : Decision();
  }
  if (has_gone_on(other, own))
    return {Move::step_down, fmt::format("node \"{}\" has taken over", other.name())};
  if (!own.has_arbiter() && may_exclude(own, other) && includes(membership_of(own), other.node())) {
    return {Move::exclude_peer, failure_of(other)};
  }
  return {};
}

bool offers_handover(const peer::Report& other, const peer::Report& own) {
  return decide_when_inactive(own, &other, false).move == Move::accept_handover;
}

uint64_t next_epoch(const peer::PairState& own, const peer::Report* other, uint64_t etcd_epoch) {
  const uint64_t peers_epoch = other != nullptr ? epoch_of(*other) : 0;
  return std::max({own.membership().epoch(), peers_epoch, etcd_epoch}) + 1;
}

Status check_cache_may_be_dropped(const peer::Report& standby) {
  if (!standby.shared_disks() || !standby.dirty_before_pairing()) return {};
  return fail(Fault::refused,
              "node \"{}\" has dirty data from before the pair; promote that node instead, or lose "
              "the data with --overwrite-peer",
              standby.name());
}

Status check_may_be_standby(const peer::Report& own, const peer::Report& active) {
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
  if (own.state().pair_id() == 0) return check_cache_may_be_dropped(own);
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

bool stays_member(const peer::Report& own, const peer::Report& active) {
  return own.state().pair_id() == active.state().pair_id() && epoch_of(own) == epoch_of(active) &&
         membership_of(own).active() == active.node() &&
         membership_of(own).standby() == own.node() &&
         membership_of(active).standby() == own.node() && is_member(own);
}

bool arbiter_allows_claim(const peer::Report& own, const peer::PairRecord& stored) {
  const peer::Membership& members = stored.membership();
  if (own.state().left_out_in_epoch() > std::max(epoch_of(own), members.epoch())) return false;
  // etcd may have missed that this node joined. The active node stores a standby before it tells
  // the standby, and drops it only by a new epoch, so within one epoch this node's own state is
  // right.
  const bool missed_join = is_member(own) && members.epoch() == epoch_of(own) &&
                           names_only(members, membership_of(own).active());
  return members.epoch() < epoch_of(own) || includes(members, own.node()) || missed_join;
}

bool arbiter_deposes(const peer::Report& own, const peer::PairRecord& stored) {
  const peer::Membership& members = stored.membership();
  if (members.epoch() < epoch_of(own) || members.active() == own.node()) return false;
  // If this node is the sole member, a claim by the peer reached etcd too late for the peer to act
  // on it. The peer has served only if it was forced, or if it has said so in the record.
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
  // During a switchover the node is still active, but its state already names the peer.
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

// The id changes in each epoch. If only one node is moved to a copy of etcd, the ids then differ.
bool needs_new_record_id(const peer::Report& own, const peer::PairRecord& stored) {
  const uint64_t id = own.state().record_id();
  return is_sole_member(own) ? id == 0 || stored.id() != id || !has_published(own, stored)
                             : id != 0 && stored.id() != id;
}

}  // namespace dormouse
