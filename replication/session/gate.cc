#include "replication/session/gate.h"

namespace dormouse {
namespace {
constexpr uint64_t kNoRecord = 0;  // a sequence number that every replica has confirmed
Status not_serving() { return fail(Fault::not_serving, "this node is not the active one"); }
}  // namespace

class Gate::TermMirror final : public Mirror {
 public:
  TermMirror(Gate& gate, Term term, Range range) : gate_(gate), term_(term), range_(range) {}
  Status confirm(uint64_t sequence) override {
    return gate_.finish_write({term_, range_, sequence});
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

bool Gate::has_lease() const {
  const Instant until = readable_until_;
  return until == kNever || context_.runtime.now() < until;
}

Status Gate::await_lease(Term term) {
  if (!has_lease()) {
    const Lock lock(mutex_);
    while (term_ == term && !has_lease()) changed_->wait(mutex_);
  }
  return term_ == term ? Status() : not_serving();
}

// A node whose cache device has failed is about to hand over, if it has a peer. The client is then
// dropped rather than sent the error, so that it repeats the request on that peer.
Status Gate::error_for_client(const Status& outcome) const {
  if (outcome.ok() || engine_.status.device_health().ok()) return outcome;
  return view().peer_required || engine_.status.stop_has_begun() ? not_serving() : outcome;
}

// The same goes for a node whose hard disk has failed, if the standby's disks have not.
Status Gate::error_for_client(const Status& outcome, const Volume& volume) const {
  if (outcome.ok() || volume.disk.health().ok() || context_.settings.shared_disks)
    return error_for_client(outcome);
  const View seen = view();
  const bool peer_is_healthier =
      seen.peer_required && !(seen.replica && seen.replica->link().peer_disk_failed);
  return peer_is_healthier ? not_serving() : error_for_client(outcome);
}

Status Gate::read(Term term, Range range, MutableBytes out) {
  for (bool repaired = false;;) {
    TRY(await_lease(term));
    const Status outcome = engine_.io.execute(IoRequest::read(range, out));
    // The node may have been paused during the read, and have been replaced meanwhile.
    TRY(await_lease(term));
    if (outcome.ok()) return {};
    if (outcome.is(Fault::not_serving)) continue;  // a shared disk's lease lapsed for a moment
    if (!view().peer_required) return outcome;

    // The standby's copy is read, and written here to repair ours. If the disk is down, it is only
    // read, since repairs would fill the cache with dirty data.
    const bool repair = !repaired && !engine_.status.volumes().at(range.begin).disk.down();
    Status helped = outcome;
    ++changes_in_progress_;
    const Status safe = when_safe(term, kNoRecord, [&](Replica& replica) {
      helped = repair ? replica.repair(range) : replica.read(range, out);
      return replica.link().closer.status();
    });
    --changes_in_progress_;
    TRY(safe);
    if (!repair) return helped.ok() ? await_lease(term) : error_for_client(outcome);
    repaired = true;
  }
}

Status Gate::execute(Term term, const IoRequest& request) {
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
    // The record is sent even to a standby that is not a member yet, because the ring keeps it
    // until then.
    const bool sent = seen.replica && seen.replica->confirm(sequence).ok();
    if (sent && seen.peer_required && seen.caught_up && with_peer(*seen.replica).ok()) {
      return term_ == term ? Status() : not_serving();
    }
    const Lock lock(mutex_);
    if (view_.term == term && !view_.peer_required) return {};
    while (view_.version == seen.version) changed_->wait(mutex_);
  }
}

Status Gate::finish_write(const AppendedWrite& write) {
  if (serves_unmirrored(write.term)) return {};
  TRY(when_safe(write.term, write.sequence, [](Replica&) { return Status(); }));
  return disowned(write.range, write.sequence) ? not_serving() : Status();
}

// The lease is checked after the copy, since the node may be paused at any moment.
bool Gate::try_read(Term term, Range range, MutableBytes out) {
  return term_ == term && engine_.fast_path.try_read(range, out) && may_answer_read(term);
}

std::optional<Gate::AppendedWrite> Gate::try_append(Term term, const IoRequest& request) {
  if (request.fua || engine_.status.volumes().at(request.range.begin).mode != WriteMode::write_back)
    return std::nullopt;
  ++changes_in_progress_;
  const std::optional<uint64_t> sequence =
      term_ == term ? engine_.fast_path.try_write(request.range, request.data) : std::nullopt;
  --changes_in_progress_;
  if (!sequence) return std::nullopt;
  return AppendedWrite{term, request.range, *sequence};
}

std::shared_ptr<Replica> Gate::in_sync_replica(Term term) const {
  const Lock lock(mutex_);
  return view_.term == term && view_.peer_required && view_.caught_up ? view_.replica : nullptr;
}

Status Gate::check_confirmed(const AppendedWrite& write) const {
  return term_ == write.term && !disowned(write.range, write.sequence) ? Status() : not_serving();
}

Status Gate::change(Term term, IoRequest request) {
  const Range range = request.range;
  // The engine would flush only this node.
  const bool fua = std::exchange(request.fua, false);
  ++changes_in_progress_;
  TermMirror mirror(*this, term, range);
  request.mirror = &mirror;
  const Status applied = term_ == term ? engine_.io.execute(request) : not_serving();
  --changes_in_progress_;
  const Volume& volume = engine_.status.volumes().at(range.begin);
  TRY(error_for_client(applied, volume));
  if (volume.mode != WriteMode::write_back)
    TRY(write_through(term, volume, volume.mode != WriteMode::write_through_async));
  return fua ? flush(term) : Status();
}

Status Gate::write_through(Term term, const Volume& volume, bool on_both_nodes) {
  if (on_both_nodes && !context_.settings.shared_disks) {
    TRY(when_safe(term, kNoRecord, [&](Replica& replica) {
      // If our own disk fails, the loop below finds that out again, and reports it.
      std::ignore = replica.write_through(volume);
      return replica.link().closer.status();
    }));
  }
  for (;;) {
    const Status outcome = engine_.maintenance.write_through(volume);
    TRY(await_lease(term));
    if (!outcome.is(Fault::not_serving) || engine_.status.aborted())
      return error_for_client(outcome, volume);
  }
}

Status Gate::flush(Term term) {
  if (context_.settings.volatile_cache) {
    for (const Volume* volume : engine_.status.volumes().all())
      TRY(write_through(term, *volume, true));
    return {};
  }
  bool safe_with_peer = false;
  TRY(when_safe(term, kNoRecord, [&](Replica& replica) {
    Status flushed =
        context_.settings.flush_to_media ? replica.flush() : replica.link().closer.status();
    safe_with_peer = flushed.ok();
    return flushed;
  }));
  if (!safe_with_peer) TRY(error_for_client(engine_.io.execute(IoRequest::flush())));
  return term_ == term ? Status() : not_serving();
}

void Gate::publish_view() {
  ++view_.version;
  const Instant entitled = view_.peer_required ? lease_ : kNever;
  // In this order, so that a reader who sees the new term never sees an old permission.
  readable_until_ = view_.term == 0 ? Instant() : entitled;
  unmirrored_ = view_.term != 0 && !view_.peer_required && !view_.replica;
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
  publish_view();
}

void Gate::close(bool keep_disks) {
  const Lock lock(mutex_);
  disks_kept_ = keep_disks;
  view_.term = 0;
  publish_view();
}

void Gate::suspend() {
  const Lock lock(mutex_);
  suspended_ = true;
  if (view_.term != 0) view_.term = ++last_term_;
  publish_view();
}

void Gate::require_peer() {
  const Lock lock(mutex_);
  view_.peer_required = true;
  publish_view();
}

void Gate::link(std::shared_ptr<Replica> replica) {
  const Lock lock(mutex_);
  view_.replica.swap(replica);
  view_.caught_up = false;
  publish_view();
}

void Gate::caught_up() {
  const Lock lock(mutex_);
  view_.caught_up = true;
  publish_view();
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
  publish_view();
}

bool Gate::holding() const {
  const View seen = view();
  return seen.term != 0 && seen.peer_required && !seen.caught_up;
}

}  // namespace dormouse
