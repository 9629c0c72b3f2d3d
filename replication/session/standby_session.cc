#include "replication/session/standby_session.h"

#include "replication/session/peer_reads.h"
#include "replication/session/resync.h"

namespace dormouse {

StandbySession::StandbySession(PairContext& context, PairStateStore& pair_state, uint64_t session,
                               peer::Report own, peer::Report active, ProblemSource own_problems,
                               std::function<void()> on_end)
    : context_(context),
      engine_(context.engine),
      pair_state_(pair_state),
      session_(session),
      own_(std::move(own)),
      active_(std::move(active)),
      translation_(own_, active_),
      own_problems_(std::move(own_problems)),
      releaser_(engine_, pair_state, translation_),
      closer_(context.runtime),
      idle_(context.runtime.make_condition()),
      view_{.last_heard = context.runtime.now()} {
  closer_.on_close(std::move(on_end));
  pair_state_.set_in_session(true);
  engine_.metadata.track_after(engine_.records.last_sequence());
}

StandbySession::View StandbySession::view() const {
  const Lock lock(mutex_);
  return view_;
}

Instant StandbySession::end(const Status& reason) {
  closer_.close(reason);
  const Lock lock(mutex_);
  while (working_ > 0) idle_->wait(mutex_);
  engine_.metadata.stop_tracking();
  pair_state_.set_in_session(false);
  return lease_granted_until_;
}

Status StandbySession::unless_ended(const std::function<Status()>& work) {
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

Result<peer::Reply> StandbySession::answer(const peer::Request& request) {
  TRY(closer_.status());
  peer::Reply reply;
  switch (request.kind_case()) {
    case peer::Request::kHeartbeat:
      return heartbeat(request.heartbeat());
    case peer::Request::kAllocated:
    case peer::Request::kDigest:
    case peer::Request::kFetch:
      return answer_read(context_, translation_, request);
    case peer::Request::kDifferences:
      return differences();
    case peer::Request::kHot: {
      Ranges hot;
      for (const Range theirs : from_wire(request.hot())) {
        TRY_ASSIGN(hot.emplace_back(), translation_.inward(theirs));
      }
      engine_.maintenance.warm_up(hot);
      return reply;
    }
    case peer::Request::kDirtyRanges:
      return releaser_.list_dirty();
    case peer::Request::kScrub:
      TRY(engine_.contents.scrub());
      [[fallthrough]];
    case peer::Request::kLostRanges:
      *reply.mutable_ranges() = translation_.outward(engine_.contents.lost_ranges());
      return reply;
    case peer::Request::kDrain:
      if (const Status drained = engine_.maintenance.drain(); !drained.ok())
        return Status(Fault::corrupt, drained.message());
      return reply;
    case peer::Request::kWriteThrough: {
      TRY_ASSIGN(const Range range, translation_.inward(from_wire(request.write_through())));
      TRY(engine_.maintenance.write_through(engine_.status.volumes().at(range.begin)));
      return reply;
    }
    case peer::Request::kFlush: {
      reply.set_token(engine_.records.last_sequence());
      TRY(engine_.io.execute(IoRequest::flush()));
      *reply.mutable_generation() = pair_state_.show_generation(reply.token());
      break;
    }
    case peer::Request::kHealthReport:
      *reply.mutable_health_report() = make_health_report(context_, own_problems_());
      break;
    default:
      break;
  }
  TRY(unless_ended([&] { return change(request); }));
  return reply;
}

Status StandbySession::change(const peer::Request& request) {
  switch (request.kind_case()) {
    case peer::Request::kFlush:
      pair_state_.witness(request.flush().generation());
      pair_state_.witness_record(last_received_);
      engine_.metadata.mark_durable_on_both(request.flush().durable_on_both_token());
      return {};
    case peer::Request::kHealthReport:
      return take_health_report(request.health_report());
    case peer::Request::kPuts:
      for (const peer::Request::Put& put : request.puts().puts()) {
        const std::string& data = put.data();
        const Range range = from_wire(put.range());
        if (!data.empty() && data.size() != range.size())
          return fail(Fault::invalid, "the peer sent the wrong amount of data");
        TRY(apply(data.empty() ? RecordKind::hole : RecordKind::data, range, text_bytes(data)));
      }
      return {};
    case peer::Request::kClearDifferences:
      return clear_differences();
    case peer::Request::kJoin:
      return join(request.join());
    case peer::Request::kRelease:
      if (!own_.shared_disks())
        return fail(Fault::invalid, "only a shared disk's data can be released");
      return releaser_.release(from_wire(request.release()));
    default:
      return fail(Fault::invalid, "unknown request");
  }
}

Result<peer::Reply> StandbySession::heartbeat(const peer::Request::Heartbeat& request) {
  peer::Reply reply;
  reply.set_lease_ns(static_cast<uint64_t>(context_.settings.lease().count()));
  const peer::Report own = pair_state_.report();
  reply.set_disk_failed(own.disk_failed());
  TRY(engine_.status.device_health());
  TRY(engine_.status.device_progress());
  if (own.saturated())
    return fail(Fault::io, "a disk has failed, and the cache cannot make up for it");
  const Lock lock(mutex_);
  TRY(closer_.status());
  view_.last_heard = context_.runtime.now();
  view_.resync_bytes_left = request.resync_bytes_left();
  lease_granted_until_ = view_.last_heard + context_.settings.lease();
  return reply;
}

Result<peer::Reply> StandbySession::differences() {
  TRY(engine_.io.execute(IoRequest::flush()));
  Ranges out_of_sync = engine_.metadata.out_of_sync();
  const RangeSet found = standby_differences(engine_, own_, active_, out_of_sync, pair_state_);
  peer::Reply reply;
  *reply.mutable_ranges() = translation_.outward(found.within());
  const Lock lock(mutex_);
  reported_ = std::move(out_of_sync);
  return reply;
}

Status StandbySession::take_health_report(const peer::HealthReport& report) {
  {
    const Lock lock(mutex_);
    view_.health_report = report;
  }
  if (const peer::PairState state = pair_state_.state();
      state.record_id() == report.record_id() && !state.record_id_pending())
    return {};
  return pair_state_.update([&](peer::PairState& state) {
    state.set_record_id(report.record_id());
    state.set_record_id_pending(false);
  });
}

Status StandbySession::clear_differences() {
  {
    const Lock lock(mutex_);
    engine_.metadata.mark_in_sync(std::exchange(reported_, {}));
  }
  return pair_state_.update(
      [&](peer::PairState& state) { record_pairings(state, own_, active_, true); });
}

Status StandbySession::join(const peer::Membership& membership) {
  if (membership.epoch() != active_.state().membership().epoch() ||
      membership.standby() != own_.node()) {
    return fail(Fault::invalid, "the peer sent a membership from another session");
  }
  TRY(pair_state_.update([&](peer::PairState& state) {
    *state.mutable_membership() = membership;
    pair_state_.mark_complete(state);
    // An active node of the first release keeps no id in etcd's record.
    if (active_.revision() == 0) state.clear_record_id();
    for (peer::Pairing& pairing : *state.mutable_pairings()) pairing.set_first_copy(false);
  }));
  context_.runtime.info("in sync with node \"{}\" in epoch {}", active_.name(), membership.epoch());
  const Lock lock(mutex_);
  view_.in_sync = true;
  return {};
}

void StandbySession::run_stream(const std::shared_ptr<Channel>& channel,
                                const peer::Request::OpenStream& request) {
  std::shared_ptr<BatchReceiver> receiver;
  // end() need not wait for the set-up, since nothing that lands is read before receive_batches().
  if (!request.rdma()) {
    receiver = make_tcp_receiver(channel);
  } else if (auto accepted = context_.rdma.accept(
                 *channel, context_.runtime.now() + 3 * context_.settings.timeout);
             accepted.ok()) {
    receiver = std::move(*accepted);
  } else {
    return;  // the active has failed too, and decides what follows
  }
  const Status outcome = unless_ended([&]() -> Status {
    closer_.watch(receiver);
    {
      const Lock lock(mutex_);
      view_.transport = request.rdma() ? "rdma" : "tcp";
      view_.transport_reason = request.why();
    }
    Status ended = receive_batches(*receiver);
    receiver.reset();  // the queue pair and the memory key go before end() returns
    return ended;
  });
  closer_.close(outcome.within("mirror stream"));
}

// Takes only an unbroken run of sound records from the active's epoch.
Status StandbySession::receive_batches(BatchReceiver& receiver) {
  uint64_t last = 0;
  for (;;) {
    TRY_ASSIGN(Batch batch, receiver.receive());
    for (const Record& record : batch.records) {
      const bool sound = record.well_formed() && record.from_client() &&
                         record.epoch == active_.state().membership().epoch() &&
                         (last == 0 || record.sequence == last + 1) &&
                         record.payload_bytes() <= batch.payload.size() &&
                         record.matches(batch.payload.first(record.payload_bytes()));
      if (!sound) return fail(Fault::invalid, "a record arrived damaged or out of order");
      TRY(apply(record.kind, record.range(), batch.payload.first(record.payload_bytes())));
      batch.payload = batch.payload.subspan(record.payload_bytes());
      last = record.sequence;
    }
    TRY(closer_.status());
    pair_state_.witness_record(last_received_ = last);
    TRY(receiver.acknowledge(last));
  }
}

Status StandbySession::apply(RecordKind kind, Range theirs, Bytes data) {
  TRY_ASSIGN(const Range range, translation_.inward(theirs));
  const auto note = [&] {
    if (own_.shared_disks()) releaser_.note_write(range);
  };
  note();
  IoRequest request = kind == RecordKind::data ? IoRequest::write(range, data)
                                               : IoRequest::zero(range, kind == RecordKind::hole);
  request.mirror = this;
  TRY(engine_.io.execute(request));
  note();
  return {};
}

}  // namespace dormouse
