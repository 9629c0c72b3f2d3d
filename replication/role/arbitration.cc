#include "replication/role/arbitration.h"

#include "replication/role/rules.h"

namespace dormouse {

Result<Arbiter::Entry> Arbitration::read() {
  if (arbiter_ == nullptr) return fail(Fault::invalid, "there is no etcd");
  Result<Arbiter::Entry> entry = arbiter_->read(ledger_.state().pair_id());
  health_.set(entry.status());
  excludes_us_ = entry.ok() && !arbiter_allows_claim(ledger_.report(), entry->membership);
  if (entry.ok())
    highest_epoch_seen_ = std::max(highest_epoch_seen_.load(), entry->membership.epoch());
  return entry;
}

Result<peer::Membership> Arbitration::claim() {
  TRY_ASSIGN(const Arbiter::Entry entry, read());
  const peer::Report own = ledger_.report();
  if (!arbiter_allows_claim(own, entry.membership)) {
    return fail(Fault::refused, "node \"{}\" has gone on alone in epoch {}",
                entry.membership.active_name(), entry.membership.epoch());
  }
  peer::Membership next = ledger_.alone(std::max(epoch_of(own), entry.membership.epoch()) + 1);
  TRY_ASSIGN(const bool swapped,
             arbiter_->compare_and_swap(own.state().pair_id(), entry.revision, next));
  if (!swapped) return fail(Fault::io, "etcd's record changed meanwhile");
  return next;
}

Result<peer::Membership> Arbitration::consult() {
  TRY_ASSIGN(const Arbiter::Entry entry, read());
  // Taken after the read: if we are alone now, what was read is no claim that the peer acted on.
  const peer::Report own = ledger_.report();
  if (!own.active() || !should_publish(own, entry.membership)) return entry.membership;
  TRY_ASSIGN(const bool swapped,
             arbiter_->compare_and_swap(own.state().pair_id(), entry.revision, membership_of(own)));
  if (!swapped) return fail(Fault::io, "etcd's record changed meanwhile");
  return membership_of(own);
}

}  // namespace dormouse
