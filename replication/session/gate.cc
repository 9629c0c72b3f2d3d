#include "replication/session/gate.h"

namespace dormouse {
namespace {
Status not_serving() { return fail(Fault::not_serving, "this node is not the active one"); }
}  // namespace

class Gate::TermMirror final : public Mirror {
 public:
  TermMirror(Gate& gate, Term term, Range range) : gate_(gate), term_(term), range_(range) {}
  Status confirm(uint64_t sequence) override {
    if (gate_.alone_ && gate_.term_ == term_) return {};
    TRY(gate_.when_safe(term_, sequence,
                        [&](Replica& replica) { return replica.confirm(sequence); }));
    return gate_.disowned(range_, sequence) ? not_serving() : Status();
  }

  Status still_wanted() override { return gate_.term_ == term_ ? Status() : not_serving(); }

 private:
  Gate& gate_;
  const Term term_;
  const Range range_;
};

Gate::Gate(PairContext& context)
    : context_(context), engine_(context.engine), changed_(context.runtime.make_condition()) {}

Gate::View Gate::view() const {
  const Lock lock(mutex_);
  return view_;
}

Result<Term> Gate::admit() const {
  const Term term = term_;
  if (term == 0 || suspended_) return not_serving();
  return term;
}

Status Gate::await_lease(Term term) {
  const auto leased = [&] {
    const Instant until = readable_until_;
    return until == kNever || context_.runtime.now() < until;
  };
  if (!leased()) {
    const Lock lock(mutex_);
    while (term_ == term && !leased()) changed_->wait(mutex_);
  }
  return term_ == term ? Status() : not_serving();
}

// A node whose cache has failed is about to hand over, if it has a peer to hand over to.
Status Gate::translate(const Status& outcome) const {
  if (outcome.ok() || engine_.status.device_health().ok()) return outcome;
  return view().peer_required || engine_.status.stop_has_begun() ? not_serving() : outcome;
}

// So is one whose disk has failed, if the standby's have not.
Status Gate::translate(const Status& outcome, const Volume& volume) const {
  if (outcome.ok() || volume.disk.health().ok() || context_.settings.shared_disks)
    return translate(outcome);
  const View seen = view();
  const bool peer_is_healthier =
      seen.peer_required && !(seen.replica && seen.replica->link().peer_disk_failed);
  return peer_is_healthier ? not_serving() : translate(outcome);
}

Status Gate::read(Term term, Range range, MutableBytes out) {
  for (bool repaired = false;;) {
    TRY(await_lease(term));
    const Status outcome = engine_.io.execute(IoRequest::read(range, out));
    // The node may have been paused, and deposed, since the first look.
    TRY(await_lease(term));
    if (outcome.ok()) return {};
    if (outcome.is(Fault::not_serving)) continue;  // a shared disk's lease lapsed for a moment
    if (!view().peer_required) return outcome;

    // Mending for a disk that is down would only fill the cache with dirty data.
    const bool repair = !repaired && !engine_.status.volumes().at(range.begin).disk.down();
    Status helped = outcome;
    ++changes_in_progress_;
    const Status safe = when_safe(term, 0, [&](Replica& replica) {
      helped = repair ? replica.repair(range) : replica.read(range, out);
      return replica.link().closer.status();
    });
    --changes_in_progress_;
    TRY(safe);
    if (!repair) return helped.ok() ? await_lease(term) : translate(outcome);
    repaired = true;
  }
}

Status Gate::perform(Term term, const IoRequest& request) {
  switch (request.operation) {
    case IoOperation::read:
      return read(term, request.range, request.buffer);
    case IoOperation::write:
    case IoOperation::zero:
      return change(term, request);
    case IoOperation::flush:
      return flush(term);
    case IoOperation::block_status:
      TRY(await_lease(term));
      TRY(engine_.io.execute(request));
      return await_lease(term);
    case IoOperation::prefetch:
      TRY(await_lease(term));
      // A prefetch is only a hint. Whoever reads the range will hear of any error.
      std::ignore = engine_.io.execute(request);
      return term_ == term ? Status() : not_serving();
  }
  return fail(Fault::invalid, "unknown operation");
}

template <class Action>
Status Gate::when_safe(Term term, uint64_t sequence, Action with_peer) {
  for (;;) {
    const View seen = view();
    if (seen.term != term) return not_serving();
    // Sent even if nobody depends on it yet: the ring keeps a record until it has been.
    const bool sent = seen.replica && seen.replica->confirm(sequence).ok();
    if (sent && seen.peer_required && seen.caught_up && with_peer(*seen.replica).ok()) {
      return term_ == term ? Status() : not_serving();
    }
    const Lock lock(mutex_);
    if (view_.term == term && !view_.peer_required) return {};
    while (view_.version == seen.version) changed_->wait(mutex_);
  }
}

Status Gate::change(Term term, IoRequest request) {
  const Range range = request.range;
  // The engine would flush only this node.
  const bool durable = std::exchange(request.fua, false);
  ++changes_in_progress_;
  TermMirror mirror(*this, term, range);
  request.mirror = &mirror;
  const Status applied = term_ == term ? engine_.io.execute(request) : not_serving();
  --changes_in_progress_;
  const Volume& volume = engine_.status.volumes().at(range.begin);
  TRY(translate(applied, volume));
  if (volume.mode != WriteMode::write_back)
    TRY(write_through(term, volume, volume.mode != WriteMode::write_through_async));
  return durable ? flush(term) : Status();
}

Status Gate::write_through(Term term, const Volume& volume, bool on_both_nodes) {
  if (on_both_nodes && !context_.settings.shared_disks) {
    TRY(when_safe(term, 0, [&](Replica& replica) {
      // A failure of our own disk shows below.
      std::ignore = replica.write_through(volume);
      return replica.link().closer.status();
    }));
  }
  for (;;) {
    const Status outcome = engine_.maintenance.write_through(volume);
    TRY(await_lease(term));
    if (!outcome.is(Fault::not_serving) || engine_.status.aborted())
      return translate(outcome, volume);
  }
}

Status Gate::flush(Term term) {
  if (context_.settings.volatile_cache) {
    for (const Volume* volume : engine_.status.volumes().all())
      TRY(write_through(term, *volume, true));
    return {};
  }
  bool safe_with_peer = false;
  TRY(when_safe(term, 0, [&](Replica& replica) {
    Status flushed =
        context_.settings.flush_to_media ? replica.flush() : replica.link().closer.status();
    safe_with_peer = flushed.ok();
    return flushed;
  }));
  if (!safe_with_peer) TRY(translate(engine_.io.execute(IoRequest::flush())));
  return term_ == term ? Status() : not_serving();
}

void Gate::changed() {
  ++view_.version;
  const Instant entitled = view_.peer_required ? lease_ : kNever;
  // In this order, so that a reader who sees the new term never sees an old permission.
  readable_until_ = view_.term == 0 ? Instant() : entitled;
  alone_ = view_.term != 0 && !view_.peer_required && !view_.replica;
  term_ = view_.term;
  if (context_.settings.shared_disks) {
    engine_.shared_disks.permit_until(view_.term == 0 && !disks_kept_ ? Instant() : entitled);
  }
  changed_->notify_all();
}

void Gate::serve_alone() {
  const Lock lock(mutex_);
  if (view_.term == 0) view_.term = ++last_term_;
  view_.peer_required = false;
  changed();
}

void Gate::close(bool keep_disks) {
  const Lock lock(mutex_);
  disks_kept_ = keep_disks;
  view_.term = 0;
  changed();
}

void Gate::suspend() {
  const Lock lock(mutex_);
  suspended_ = true;
  if (view_.term != 0) view_.term = ++last_term_;
  changed();
}

void Gate::require_peer() {
  const Lock lock(mutex_);
  view_.peer_required = true;
  changed();
}

void Gate::link(std::shared_ptr<Replica> replica) {
  const Lock lock(mutex_);
  view_.replica.swap(replica);
  view_.caught_up = false;
  changed();
}

void Gate::caught_up() {
  const Lock lock(mutex_);
  view_.caught_up = true;
  changed();
}

void Gate::disown_held_writes(const Ranges& ranges) {
  const Lock lock(mutex_);
  disowned_.add(ranges);
  disowned_until_ = engine_.records.last_sequence();
}

bool Gate::disowned(Range range, uint64_t sequence) const {
  if (sequence > disowned_until_) return false;
  const Lock lock(mutex_);
  return !disowned_.within(range).empty();
}

void Gate::extend_lease(Instant until) {
  const Lock lock(mutex_);
  lease_ = std::max(lease_, until);
  changed();
}

bool Gate::holding() const {
  const View seen = view();
  return seen.term != 0 && seen.peer_required && !seen.caught_up;
}

}  // namespace dormouse
