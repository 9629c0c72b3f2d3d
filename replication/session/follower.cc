#include "replication/session/follower.h"

#include "replication/session/digest.h"
#include "replication/session/resync.h"

namespace dormouse {

Result<peer::Reply> answer_look(PairContext& context, const Translation& translation,
                                const peer::Request& request) {
  Engine& engine = context.engine;
  peer::Reply reply;
  if (request.has_allocated()) {
    TRY_ASSIGN(const Range range, translation.inward(from_wire(request.allocated())));
    const RangeSet held =
        context.settings.shared_disks ? engine.store().dirty(range) : engine.data_in(range);
    *reply.mutable_ranges() = translation.outward(held.within());
    return reply;
  }
  if (!request.has_digest() && !request.has_fetch()) return fail(Fault::invalid, "unknown request");
  const peer::Request::Look& look = request.has_digest() ? request.digest() : request.fetch();
  TRY_ASSIGN(const Range range, translation.inward(from_wire(look.range())));
  if (range.size() > kCopyPieceBytes)
    return fail(Fault::invalid, "the peer asked for too much at once");

  std::string data(range.size(), '\0');
  const auto still = engine.still(range);
  const auto want = look.bypass_clean() ? SetStore::Want::dirty_only : SetStore::Want::all;
  const bool vetting_shared_disk = context.settings.shared_disks && request.session() == 0;
  const Status read =
      vetting_shared_disk
          ? engine.volumes().at(range.begin).disk.glance(range, writable_bytes(data))
          : engine.peek(range, writable_bytes(data), want, Need::resync);
  if (!read.ok()) return Status(Fault::corrupt, read.message());
  reply.set_all_zero(all_zero(text_bytes(data)));
  reply.set_data(request.has_digest() ? sha256(text_bytes(data)) : std::move(data));
  return reply;
}

Follower::Follower(PairContext& context, Ledger& ledger, uint64_t session, peer::Report own,
                   peer::Report leader, ProblemSource own_problems, std::function<void()> on_end)
    : context_(context),
      engine_(context.engine),
      ledger_(ledger),
      session_(session),
      own_(std::move(own)),
      leader_(std::move(leader)),
      translation_(own_, leader_),
      own_problems_(std::move(own_problems)),
      closer_(context.runtime),
      idle_(context.runtime.make_condition()),
      view_{.last_heard = context.runtime.now()} {
  closer_.on_close(std::move(on_end));
  ledger_.set_in_session(true);
  engine_.store().changes.follow_after(engine_.store().ring.last_sequence());
}

Follower::View Follower::view() const {
  const Lock lock(mutex_);
  return view_;
}

Instant Follower::fence(const Status& reason) {
  closer_.close(reason);
  const Lock lock(mutex_);
  while (working_ > 0) idle_->wait(mutex_);
  engine_.store().changes.abandon();
  ledger_.set_in_session(false);
  return promised_until_;
}

Status Follower::while_unfenced(const std::function<Status()>& work) {
  {
    const Lock lock(mutex_);
    TRY(closer_.status());
    ++working_;
  }
  Status outcome = work();
  const Lock lock(mutex_);
  if (--working_ == 0) idle_->notify_all();
  return outcome;
}

Result<peer::Reply> Follower::answer(const peer::Request& request) {
  TRY(closer_.status());
  peer::Reply reply;
  switch (request.kind_case()) {
    case peer::Request::kHeartbeat:
      return heartbeat(request.heartbeat());
    case peer::Request::kAllocated:
    case peer::Request::kDigest:
    case peer::Request::kFetch:
      return answer_look(context_, translation_, request);
    case peer::Request::kDifferences:
      return differences();
    case peer::Request::kHot: {
      Ranges hot;
      for (const Range theirs : from_wire(request.hot())) {
        TRY_ASSIGN(hot.emplace_back(), translation_.inward(theirs));
      }
      engine_.wish_for(hot);
      return reply;
    }
    case peer::Request::kHoldings:
      return holdings();
    case peer::Request::kScrub:
      TRY(engine_.scrub());
      [[fallthrough]];
    case peer::Request::kDamage:
      *reply.mutable_ranges() = translation_.outward(engine_.lost_ranges());
      return reply;
    case peer::Request::kDrain:
      if (const Status drained = engine_.drain(); !drained.ok())
        return Status(Fault::corrupt, drained.message());
      return reply;
    case peer::Request::kWriteThrough: {
      TRY_ASSIGN(const Range range, translation_.inward(from_wire(request.write_through())));
      TRY(engine_.write_through(engine_.volumes().at(range.begin)));
      return reply;
    }
    case peer::Request::kFlush: {
      reply.set_token(engine_.store().ring.last_sequence());
      TRY(engine_.sync());
      *reply.mutable_generation() = ledger_.show_generation(reply.token());
      break;
    }
    case peer::Request::kCheckup:
      *reply.mutable_checkup() = make_checkup(context_, own_problems_());
      break;
    default:
      break;
  }
  TRY(while_unfenced([&] { return change(request); }));
  return reply;
}

Status Follower::change(const peer::Request& request) {
  switch (request.kind_case()) {
    case peer::Request::kFlush:
      ledger_.witness(request.flush().generation());
      ledger_.witness_record(last_received_);
      engine_.settle(request.flush().settled_token());
      return {};
    case peer::Request::kCheckup:
      return take_checkup(request.checkup());
    case peer::Request::kPuts:
      for (const peer::Request::Put& put : request.puts().puts()) {
        const std::string& data = put.data();
        const Range range = from_wire(put.range());
        if (!data.empty() && data.size() != range.size())
          return fail(Fault::invalid, "the peer sent the wrong amount of data");
        TRY(apply(data.empty() ? RecordKind::hole : RecordKind::data, range, text_bytes(data)));
      }
      return {};
    case peer::Request::kHandOff:
      return hand_off();
    case peer::Request::kJoin:
      return join(request.join());
    case peer::Request::kRelease:
      return release(from_wire(request.release()));
    default:
      return fail(Fault::invalid, "unknown request");
  }
}

Result<peer::Reply> Follower::heartbeat(const peer::Request::Heartbeat& request) {
  peer::Reply reply;
  reply.set_lease_ns(static_cast<uint64_t>(context_.settings.lease().count()));
  const peer::Report own = ledger_.report();
  reply.set_disk_failed(own.disk_failed());
  TRY(engine_.store().device->health());
  TRY(engine_.store().device->progress());
  if (own.choked())
    return fail(Fault::io, "a disk has failed, and the cache cannot make up for it");
  const Lock lock(mutex_);
  TRY(closer_.status());
  view_.last_heard = context_.runtime.now();
  view_.resync_bytes_left = request.resync_bytes_left();
  promised_until_ = view_.last_heard + context_.settings.lease();
  return reply;
}

Result<peer::Reply> Follower::differences() {
  TRY(engine_.sync());
  RangeSet found;
  Ranges changed = engine_.store().changes.changed();
  found.add(changed);
  for (const Volume* volume : engine_.volumes().all()) {
    const bool member = ledger_.state().membership().standby() == own_.node();
    const Range afresh = !own_.shared_disks() ? untracked_part(own_, leader_, volume->name)
                         : member             ? Range()
                                              : volume->range();
    found.remove(afresh);
    if (!own_.shared_disks() && !afresh.empty()) found.add(engine_.data_in(afresh).within());
  }
  peer::Reply reply;
  *reply.mutable_ranges() = translation_.outward(found.within());
  const Lock lock(mutex_);
  reported_ = std::move(changed);
  return reply;
}

Status Follower::take_checkup(const peer::Checkup& leaders) {
  {
    const Lock lock(mutex_);
    view_.checkup = leaders;
  }
  if (const peer::PairState state = ledger_.state();
      state.record_id() == leaders.record_id() && !state.record_id_pending())
    return {};
  return ledger_.update([&](peer::PairState& state) {
    state.set_record_id(leaders.record_id());
    state.set_record_id_pending(false);
  });
}

Status Follower::hand_off() {
  {
    const Lock lock(mutex_);
    engine_.store().changes.remove(std::exchange(reported_, {}));
  }
  return ledger_.update(
      [&](peer::PairState& state) { record_pairings(state, own_, leader_, true); });
}

Status Follower::join(const peer::Membership& membership) {
  if (membership.epoch() != leader_.state().membership().epoch() ||
      membership.standby() != own_.node()) {
    return fail(Fault::invalid, "the peer sent a membership from another session");
  }
  TRY(ledger_.update([&](peer::PairState& state) {
    *state.mutable_membership() = membership;
    ledger_.mark_complete(state);
    // A leader of the first release keeps no id in etcd's record.
    if (leader_.revision() == 0) state.clear_record_id();
    for (peer::Pairing& pairing : *state.mutable_pairings()) pairing.set_first_copy(false);
  }));
  context_.runtime.info("in sync with node \"{}\" in epoch {}", leader_.name(), membership.epoch());
  const Lock lock(mutex_);
  view_.in_sync = true;
  return {};
}

Result<peer::Reply> Follower::holdings() {
  {
    const Lock lock(mutex_);
    written_lately_ = {};
  }
  RangeSet held;
  for (const Range range : engine_.store().dirty(Range::everything()).within())
    held.add(range.widen(engine_.store().geometry.block_bytes));
  peer::Reply reply;
  *reply.mutable_ranges() = translation_.outward(held.within());
  reply.set_short_of_space(engine_.store().log.fullness() > Log::kFoldAbove + 0.1 ||
                           engine_.eviction_state() == EvictionState::writing_back);
  return reply;
}

// The leader found these ranges clean after holdings(), so the disk has all that we had by then.
Status Follower::release(const Ranges& theirs) {
  if (!own_.shared_disks())
    return fail(Fault::invalid, "only a shared disk's data can be released");
  RangeSet clean;
  for (const Range range : theirs) {
    TRY_ASSIGN(Range ours, translation_.inward(range));
    // Nothing lies past a volume's end, so its last block counts as whole.
    if (ours.end == engine_.volumes().at(ours.begin).range().end)
      ours.end = round_up(ours.end, engine_.store().geometry.block_bytes);
    clean.add(ours);
  }
  const auto unchanged_blocks = [&] {
    const Lock lock(mutex_);
    for (const Range range : written_lately_.within()) clean.remove(range);
    Ranges blocks;
    for (const Range range : clean.within())
      append_range(blocks, range.narrow(engine_.store().geometry.block_bytes));
    return blocks;
  };
  for (Volume* volume : engine_.volumes().all()) {
    if (const Status proof = prove_shared(*volume, unchanged_blocks()); !proof.ok())
      return {Fault::corrupt, proof.message()};
  }
  return engine_.forget(unchanged_blocks);
}

// Two blank disks look alike, so the first data to be dropped is looked for on ours.
Status Follower::prove_shared(Volume& volume, const Ranges& released) {
  const peer::PairState state = ledger_.state();
  const peer::Pairing* pairing = find_pairing(state, volume.name);
  if (pairing != nullptr && pairing->proven_shared()) return {};
  for (const Range run : released) {
    const Range block = run.piece(run.begin, kPageBytes).clip(volume.range());
    const Buffer cached(block.size());
    const Buffer on_disk(block.size());
    const auto still = engine_.still(block);
    if (block.empty() ||
        !engine_.peek(block, cached.span(), SetStore::Want::all, Need::resync).ok() ||
        all_zero(cached.span()))
      continue;
    TRY(volume.disk.glance(block, on_disk.span()));
    if (!same_bytes(cached.span(), on_disk.span())) {
      return fail(Fault::refused,
                  "what the active wrote to volume \"{}\" is not on the standby's disk; a shared "
                  "pair needs one disk",
                  volume.name);
    }
    return ledger_.update([&](peer::PairState& next) {
      for (peer::Pairing& entry : *next.mutable_pairings()) {
        if (entry.volume() == volume.name) entry.set_proven_shared(true);
      }
    });
  }
  return {};
}

void Follower::run_stream(const std::shared_ptr<Channel>& channel,
                          const peer::Request::OpenStream& request) {
  std::shared_ptr<BatchReceiver> receiver;
  // A fence does not wait for the set-up: until receive_batches(), nothing that lands is looked at.
  if (!request.rdma()) {
    receiver = make_tcp_receiver(channel);
  } else if (auto accepted = context_.rdma.accept(
                 *channel, context_.runtime.now() + 3 * context_.settings.timeout);
             accepted.ok()) {
    receiver = std::move(*accepted);
  } else {
    return;  // the leader has failed too, and decides what follows
  }
  const Status outcome = while_unfenced([&]() -> Status {
    closer_.watch(receiver);
    {
      const Lock lock(mutex_);
      view_.transport = request.rdma() ? "rdma" : "tcp";
      view_.transport_reason = request.why();
    }
    Status ended = receive_batches(*receiver);
    receiver.reset();  // the queue pair and the memory key go before fence() returns
    return ended;
  });
  closer_.close(outcome.within("mirror stream"));
}

// Takes only an unbroken run of sound records from the leader's epoch.
Status Follower::receive_batches(BatchReceiver& receiver) {
  uint64_t last = 0;
  for (;;) {
    TRY_ASSIGN(Batch batch, receiver.receive());
    for (const Record& record : batch.records) {
      const bool sound = record.well_formed() && record.from_client() &&
                         record.epoch == leader_.state().membership().epoch() &&
                         (last == 0 || record.sequence == last + 1) &&
                         record.payload_bytes() <= batch.payload.size() &&
                         record.matches(batch.payload.first(record.payload_bytes()));
      if (!sound) return fail(Fault::invalid, "a record arrived damaged or out of order");
      TRY(apply(record.kind, record.range(), batch.payload.first(record.payload_bytes())));
      batch.payload = batch.payload.subspan(record.payload_bytes());
      last = record.sequence;
    }
    TRY(closer_.status());
    ledger_.witness_record(last_received_ = last);
    TRY(receiver.acknowledge(last));
  }
}

Status Follower::apply(RecordKind kind, Range theirs, Bytes data) {
  TRY_ASSIGN(const Range range, translation_.inward(theirs));
  const auto note = [&] {
    if (!own_.shared_disks()) return;
    const Lock lock(mutex_);
    written_lately_.add(range);
  };
  // Before and after, since holdings() may clear the list in between.
  note();
  TRY(kind == RecordKind::data ? engine_.write(range, data, this)
                               : engine_.zero(range, kind, this));
  note();
  return {};
}

}  // namespace dormouse
