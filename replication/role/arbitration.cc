#include "replication/role/arbitration.h"

#include "replication/role/rules.h"
#include "replication/session/generations.h"

namespace dormouse {
namespace {

constexpr Duration kConsultInterval = 1s;
constexpr Duration kWriteCheckInterval = 10s;
// If etcd has not answered for longer than this, it may have been restored meanwhile.
constexpr Duration kLongestGap = 2 * kConsultInterval;
// The first request may fail only because etcd is slow.
constexpr int kAttemptsAtStart = 2;
// The peer consults etcd just as often, so it gets three chances to correct the record.
constexpr int kRoundsAfterGap = 4;
// One mismatch is normal, since the active node changes the record before it tells its standby.
constexpr int kRoundsToCallItBarred = 2;

// If the stored record has a later generation of the peer than this node knows of, that generation
// is kept, since it may be the only evidence of a rollback.
peer::PairRecord record_for(const peer::Membership& membership, const peer::Report& own,
                            const peer::PairRecord& stored) {
  peer::PairRecord next;
  *next.mutable_membership() = membership;
  next.set_id(stored.id());
  if (!own.state().generations().empty())
    *next.add_generations() = *own.state().generations().rbegin();
  const peer::Generation* peers = &own.state().peer_generation();
  for (const peer::Generation& seen : stored.generations()) {
    if (seen.node() == peers->node() && is_later(seen, *peers)) peers = &seen;
  }
  if (peers->node() != 0) *next.add_generations() = *peers;
  return next;
}

}  // namespace

Arbitration::Arbitration(PairContext& context, PairStateStore& pair_state,
                         std::function<void()> on_news)
    : runtime_(context.runtime),
      arbiter_(context.arbiter),
      pair_state_(pair_state),
      on_news_(std::move(on_news)),
      consult_lock_(runtime_),
      worker_(runtime_) {}

void Arbitration::start() {
  if (arbiter_ != nullptr) worker_.start("dm-etcd", [this] { return step(); });
}

Duration Arbitration::step() {
  const bool consulted_before = consulted();
  const peer::Report before = pair_state_.report();
  const Status outcome = consult();
  const peer::PairRecord stored = record();
  const peer::Report own = pair_state_.report();
  if (!consulted_before || is_rolled_back(own, stored) ||
      (own.active() && stored.membership().epoch() >= epoch_of(own) && !has_published(own, stored)))
    on_news_();
  bool check_writes = false;
  {
    const Lock lock(mutex_);
    if (read_health_.ok()) rounds_in_contact_ = std::min(rounds_in_contact_ + 1, kRoundsAfterGap);
    const bool barred = outcome.ok() && before.in_session() && !is_sole_member(before) &&
                        is_member(before) &&
                        !(arbiter_allows_claim(own, stored) && is_agreed_record(own, stored));
    rounds_barred_ = barred ? std::min(rounds_barred_ + 1, kRoundsToCallItBarred) : 0;
    check_writes = read_health_.ok() && (!write_health_.ok() || runtime_.now() >= write_check_at_);
  }
  if (check_writes) {
    const Status writable = arbiter_->check_writable(own.state().pair_id());
    write_check_at_ = runtime_.now() + kWriteCheckInterval;
    const Lock lock(mutex_);
    write_health_ = writable;
    if (writable.ok()) last_answer_ = runtime_.now();
  }
  return consulted() ? kConsultInterval : 0s;
}

Result<Arbiter::Entry> Arbitration::read() {
  if (arbiter_ == nullptr) return fail(Fault::invalid, "there is no etcd");
  const uint64_t pair_id = pair_state_.state().pair_id();
  const Instant began = runtime_.now();
  Result<Arbiter::Entry> entry = arbiter_->read(pair_id);
  const Lock lock(mutex_);
  read_health_ = entry.status();
  attempts_ = entry.ok() ? kAttemptsAtStart : std::min(attempts_ + 1, kAttemptsAtStart);
  if (began > last_answer_ + kLongestGap) {
    in_contact_since_ = kNever;
    rounds_in_contact_ = 0;
  }
  TRY(entry);
  last_answer_ = runtime_.now();
  in_contact_since_ = std::min(in_contact_since_, last_answer_);
  if (std::exchange(record_pair_id_, pair_id) != pair_id) highest_epoch_seen_ = 0;
  latest_ = entry->record;
  highest_epoch_seen_ = std::max(highest_epoch_seen_, latest_.membership().epoch());
  return entry;
}

Status Arbitration::write(const Arbiter::Entry& over, const peer::PairRecord& next) {
  Result<bool> swapped =
      arbiter_->compare_and_swap(pair_state_.state().pair_id(), over.revision, next);
  const Lock lock(mutex_);
  write_health_ = swapped.status();
  TRY(swapped);
  last_answer_ = runtime_.now();
  if (!*swapped) return fail(Fault::io, "etcd's record changed meanwhile");
  latest_ = next;
  return {};
}

bool Arbitration::may_have_missed_a_restore(Instant peer_last_heard) const {
  const Lock lock(mutex_);
  return in_contact_since_ > peer_last_heard && rounds_in_contact_ < kRoundsAfterGap;
}

Result<peer::Membership> Arbitration::claim(Instant peer_last_heard) {
  TRY_ASSIGN(const Arbiter::Entry entry, read());
  const peer::PairRecord& stored = entry.record;
  const peer::Report own = pair_state_.report();
  if (is_rolled_back(own, stored))
    return fail(Fault::refused, "etcd knows of a later state of this node");
  if (!arbiter_allows_claim(own, stored)) {
    TRY(store_if_left_out(own, stored));
    const uint64_t epoch = std::max(stored.membership().epoch(), own.state().left_out_in_epoch());
    return fail(Fault::refused,
                "the peer has gone on alone in epoch {}, and may have writes that this node lacks; "
                "start it",
                epoch);
  }
  if (!is_agreed_record(own, stored)) {
    return fail(Fault::io,
                "etcd does not hold the record that the nodes agreed on, so it may be another "
                "cluster than the peer's, or have been emptied");
  }
  if (may_have_missed_a_restore(peer_last_heard))
    return fail(Fault::io, "etcd has only just come within reach, and the peer gets time to speak");
  const peer::Membership next =
      pair_state_.alone(std::max(epoch_of(own), stored.membership().epoch()) + 1);
  TRY(write(entry, record_for(next, own, stored)));
  return next;
}

Status Arbitration::consult() {
  const IoGuard guard(consult_lock_);
  TRY_ASSIGN(const Arbiter::Entry entry, read());
  // The report is taken after the read. If this node is the sole member at this later time, the
  // peer cannot have acted on any claim that the read has found.
  const peer::Report own = pair_state_.report();
  if (is_rolled_back(own, entry.record)) return {};
  if (!own.active()) return store_if_left_out(own, entry.record);
  return should_publish(own, entry.record) ? publish(entry, own) : Status();
}

Status Arbitration::publish(const Arbiter::Entry& entry, const peer::Report& own) {
  peer::PairRecord next = record_for(membership_of(own), own, entry.record);
  next.set_serving(true);
  const bool renewed = needs_new_record_id(own, entry.record);
  next.set_id(renewed ? runtime_.random() : own.state().record_id());
  TRY(write(entry, next));
  if (!renewed) return {};
  return pair_state_.update([&](peer::PairState& state) {
    // A standby of the first release may have joined meanwhile, and such a pair keeps no id.
    const bool keeps_no_id = state.membership().standby() != 0 && state.record_id() == 0;
    if (state.membership().epoch() != epoch_of(own) || keeps_no_id) return;
    state.set_record_id(next.id());
    // A standby that joins later is told the id before it becomes a member.
    state.set_record_id_pending(state.membership().standby() != 0);
  });
}

Status Arbitration::store_if_left_out(const peer::Report& own, const peer::PairRecord& stored) {
  const uint64_t epoch = stored.membership().epoch();
  // Nothing is stored in four cases. An active node must stop serving first. A standby's active
  // peer will overwrite the record. A sole member needs no claim. A stalled cache cannot store
  // anything.
  if (own.active() || own.in_session() || arbiter_allows_claim(own, stored) ||
      is_sole_member(own) || own.cache_stalled() ||
      epoch <= std::max(epoch_of(own), own.state().left_out_in_epoch()))
    return {};
  return pair_state_.update([&](peer::PairState& state) {
    if (state.membership().epoch() == epoch_of(own)) state.set_left_out_in_epoch(epoch);
  });
}

bool Arbitration::consulted() const {
  const Lock lock(mutex_);
  return arbiter_ == nullptr || attempts_ == kAttemptsAtStart;
}

peer::PairRecord Arbitration::record() const {
  const uint64_t pair_id = pair_state_.state().pair_id();
  const Lock lock(mutex_);
  return record_pair_id_ == pair_id ? latest_ : peer::PairRecord();
}

uint64_t Arbitration::highest_epoch_seen() const {
  const uint64_t remembered = pair_state_.state().left_out_in_epoch();
  const Lock lock(mutex_);
  return std::max(highest_epoch_seen_, remembered);
}

Status Arbitration::health() const {
  const Lock lock(mutex_);
  return read_health_.ok() ? write_health_ : read_health_;
}

Problems Arbitration::problems() const {
  if (const Status failure = health(); !failure.ok())
    return {{"etcd-failing", "a failover would wait for etcd: " + failure.message()}};
  const Lock lock(mutex_);
  if (rounds_barred_ < kRoundsToCallItBarred) return {};
  return {{"etcd-mismatch",
           "this node's etcd does not hold the record that the nodes agreed on, so this node could "
           "not go on alone; give both nodes the same cluster in pair.etcd"}};
}

}  // namespace dormouse
