#include "replication/session/active_session.h"

#include "replication/session/generations.h"
#include "replication/session/pairing.h"

namespace dormouse {
namespace {
constexpr Duration kFlushBothInterval = 100ms;
constexpr Duration kHealthReportInterval = 500ms;
constexpr Duration kHintInterval = 10s;
constexpr Duration kRepairInterval = 1s;
constexpr Duration kReleaseInterval = 200ms;
// An interrupted resync repeats this much at most.
constexpr uint64_t kBytesBetweenFlushes = 32 * MiB;
constexpr size_t kRunsBetweenFlushes = 1024;
}  // namespace

ActiveSession::ActiveSession(PairContext& context, PairStateStore& pair_state, Gate& gate,
                             MirrorCounters& counters, Options options)
    : context_(context),
      engine_(context.engine),
      pair_state_(pair_state),
      gate_(gate),
      counters_(counters),
      options_(std::move(options)),
      own_(pair_state.report()),
      link_(std::make_shared<SessionLink>(context, context.runtime.random())),
      health_report_lock_(context.runtime),
      effects_lock_(context.runtime) {
  link_->closer.on_close(options_.on_end);
  thread_ = context_.runtime.spawn("dm-session", [this] {
    link_->closer.close(run());
    helpers_.clear();
    finished_ = true;
  });
}

ActiveSession::~ActiveSession() {
  end(stopped());
  thread_.reset();
}

void ActiveSession::end(const Status& reason) {
  link_->closer.close(reason);
  const IoGuard guard(effects_lock_);
  if (const auto replica = std::exchange(attached_, nullptr)) {
    gate_.link(nullptr);
    replica->detach();
    pair_state_.set_in_session(false);
  }
}

Status ActiveSession::unless_ended(const std::function<Status()>& action) {
  const IoGuard guard(effects_lock_);
  TRY(status());
  return action();
}

void ActiveSession::spawn(const char* name, std::function<Status()> body) {
  helpers_.push_back(context_.runtime.spawn(
      name, [this, body = std::move(body)] { link_->closer.close(body()); }));
}

ActiveSession::View ActiveSession::view() const {
  const Lock lock(mutex_);
  return view_;
}

void ActiveSession::show(const std::function<void(View&)>& edit) {
  const Lock lock(mutex_);
  edit(view_);
}

Status ActiveSession::run() {
  TRY_ASSIGN(const peer::Report other, attach());
  // Only if both records say so: the peer may never have heard that it had joined.
  const auto names_peer = [&](const peer::Membership& membership) {
    return membership.epoch() == own_.state().membership().epoch() &&
           membership.active() == own_.node() && membership.standby() == other.node();
  };
  const bool peer_is_member =
      names_peer(own_.state().membership()) && names_peer(other.state().membership());
  spawn("dm-heartbeat", [this] { return beat(); });

  TRY_ASSIGN(auto sender, open_stream());
  std::shared_ptr<Replica> replica;
  TRY(unless_ended([&] {
    replica = attached_ =
        std::make_shared<Replica>(context_, pair_state_, link_, sender, counters_);
    pair_state_.set_in_session(true);
    gate_.link(replica);
    show([&](View& view) { view.replica = replica; });
    return Status();
  }));
  if (context_.settings.shared_disks) spawn("dm-release", [this] { return keep_released(); });
  TRY(exchange_differences(other, peer_is_member));
  if (other.revision() > 0) spawn("dm-health", [this] { return keep_exchanging_health_reports(); });
  spawn("dm-flush-both", [this, replica] { return keep_durable_on_both(*replica); });
  TRY(copy_changed(*replica, peer_is_member && !other.lost_memory()));
  TRY(make_member(*replica, other));
  if (!own_.shared_disks()) spawn("dm-hints", [this] { return keep_warm(); });
  return keep_repaired(*replica);
}

Result<peer::Report> ActiveSession::attach() {
  TRY_ASSIGN(peer::Report other, probe_peer(context_, own_, context_.settings.timeout));
  show([&](View& view) { view.peer = other; });
  TRY(check_neither_is_rolled_back(own_, other));
  TRY(check_compatible(own_, other));
  const peer::Membership& membership = own_.state().membership();
  // Comparing whole disks takes too long to hold writes for.
  if (membership.standby() != 0 && other.state().rolled_back())
    return fail(Fault::io, "node \"{}\" has gone back in time", other.name());
  if (membership.standby() != 0 && membership.standby() != other.node()) {
    return fail(Fault::refused, "node \"{}\" has been replaced", membership.standby_name());
  }
  const bool all_accepted = std::all_of(
      own_.volumes().begin(), own_.volumes().end(),
      [&](const auto& volume) { return is_accepted_mirror(own_, other, volume.name()); });
  if (!all_accepted) {
    show([](View& view) { view.phase = Phase::checking_disks; });
    if (!own_.state().may_overwrite_peer() || own_.shared_disks())
      TRY(check_peer_disks(context_, link_->closer, own_, other, bytes_left_));
    TRY(unless_ended([&] {
      return pair_state_.update(
          [&](peer::PairState& state) { record_pairings(state, own_, other, false); });
    }));
  }

  peer::Request request;
  *request.mutable_attach() = own_;
  TRY_ASSIGN(const peer::Reply reply, link_->client.call(request, context_.settings.slow_timeout));
  show([&](View& view) { view.peer = reply.report(); });
  if (!reply.error().empty()) return Status(Fault::refused, reply.error());
  if (reply.report().node() != other.node() || is_rolled_back(reply.report(), own_))
    return fail(Fault::io, "the peer changed while attaching");
  TRY(check_compatible(own_, reply.report()));
  show([](View& view) { view.phase = Phase::syncing; });
  return reply.report();
}

Status ActiveSession::beat() {
  const PairSettings& settings = context_.settings;
  for (;;) {
    peer::Request request;
    request.mutable_heartbeat()->set_resync_bytes_left(bytes_left_);
    const Instant sent = context_.runtime.now();
    // A little sooner than the standby gives up, so that a broken link rarely moves the clients.
    TRY_ASSIGN(const peer::Reply reply,
               link_->client.call(request, settings.timeout - 2 * settings.heartbeat_interval()));
    // The standby's promise runs from later than `sent`; a tenth is left for clocks that drift.
    const Duration lease = std::min(Duration(reply.lease_ns()), settings.lease());
    gate_.extend_lease(sent + lease * 9 / 10);
    link_->peer_disk_failed = reply.disk_failed();
    show([&](View& view) {
      view.last_heard = sent;
      view.peer_disk_failed = reply.disk_failed();
    });
    TRY(link_->closer.sleep(std::min(settings.heartbeat_interval(), lease / 4)));
  }
}

Result<std::shared_ptr<BatchSender>> ActiveSession::open_stream() {
  const TransportChoice choice = context_.settings.transport;
  const auto open = [&](bool rdma, const std::string& why) {
    show([&](View& view) {
      view.transport = rdma ? "rdma" : "tcp";
      view.transport_reason = why;
    });
    peer::Request request;
    request.mutable_open_stream()->set_rdma(rdma);
    request.mutable_open_stream()->set_why(why);
    return link_->client.open(request);
  };
  const auto try_rdma = [&]() -> Result<std::shared_ptr<BatchSender>> {
    TRY(context_.rdma.available());
    const bool forced = choice == TransportChoice::rdma;
    if (!forced && !options_.avoid_rdma_because.empty())
      return Status(Fault::io, options_.avoid_rdma_because);
    TRY_ASSIGN(auto channel,
               open(true, forced ? "pair.transport says so" : "both nodes have RDMA on this path"));
    return context_.rdma.connect(*channel, engine_.records.payload_area(),
                                 context_.runtime.now() + 3 * context_.settings.timeout);
  };

  std::string why = "pair.transport says so";
  if (choice != TransportChoice::tcp) {
    auto sender = try_rdma();
    if (sender.ok()) return sender;
    if (choice == TransportChoice::rdma)
      return Status(Fault::refused, "pair.transport is \"rdma\", but " + sender.status().message());
    why = "no RDMA: " + sender.status().message();
  }
  TRY_ASSIGN(auto channel, open(false, why));
  return make_tcp_sender(std::move(channel));
}

// Afterwards our changed set durably covers every difference, and the peer's is empty.
Status ActiveSession::exchange_differences(const peer::Report& other, bool peer_is_member) {
  peer::Request request;
  request.mutable_differences();
  Status synced;
  TRY_ASSIGN(const peer::Reply reply, link_->client.call(request, kDiskRequestLimit, [&] {
    synced = engine_.io.execute(IoRequest::flush());
  }));
  TRY(synced);

  RangeSet theirs;
  theirs.add(from_wire(reply.ranges()));
  Ranges unknown;
  Ranges added;
  for (const peer::VolumeReport& entry : own_.volumes()) {
    const Range volume = engine_.status.volumes().numbered(entry.id()).range();
    const Range afresh = !own_.shared_disks() ? untracked_part(own_, other, entry.name())
                         : peer_is_member     ? Range()
                                              : volume;
    const Ranges ours = afresh.empty() ? Ranges()
                                       : (own_.shared_disks() ? engine_.contents.dirty(afresh)
                                                              : engine_.contents.allocated(afresh))
                                             .within();
    unknown.push_back(afresh);
    for (const Ranges& ranges : {ours, theirs.within(volume)})
      added.insert(added.end(), ranges.begin(), ranges.end());
  }
  TRY(unless_ended([&] {
    engine_.metadata.mark_in_sync(unknown);
    engine_.metadata.mark_out_of_sync(added);
    return pair_state_.update([&](peer::PairState& state) {
      record_pairings(state, own_, other, true);
      state.set_may_overwrite_peer(false);
      state.set_served_unwitnessed(false);
    });
  }));
  request.mutable_clear_differences();
  return link_->client.call(request, kDiskRequestLimit).status();
}

Status ActiveSession::copy_changed(Replica& replica, bool peer_is_complete) {
  RangeSet outside;
  outside.add(Range::everything());
  for (const Volume* volume : engine_.status.volumes().all()) outside.remove(volume->range());
  const auto drop = [&](const Ranges& ranges) {
    return unless_ended([&] {
      engine_.metadata.mark_in_sync(ranges);
      engine_.metadata.mark_in_sync(outside.within());  // widened runs may reach there
      bytes_left_ = engine_.metadata.out_of_sync_bytes();
      return Status();
    });
  };
  TRY(drop({}));
  show([&](View& view) {
    view.resync_total_bytes = bytes_left_;
    view.resync_began = context_.runtime.now();
  });

  const peer::PairState state = pair_state_.state();
  Copier copier(context_, replica, counters_);
  while (engine_.metadata.out_of_sync_bytes() > 0) {
    Ranges copied;
    uint64_t copied_bytes = 0;
    const auto note_copied = [&](Range piece) {
      append_range(copied, piece);
      copied_bytes += piece.size();
      bytes_left_ -= piece.size();
    };
    Status unreadable;
    Ranges runs = engine_.metadata.out_of_sync(kRunsBetweenFlushes);
    for (std::span rest(runs); !rest.empty() && copied_bytes < kBytesBetweenFlushes;) {
      Range& run = rest.front();
      const peer::Pairing* pairing =
          find_pairing(state, engine_.status.volumes().at(run.begin).name);
      const bool compare_first =
          pairing != nullptr && pairing->first_copy() && !own_.shared_disks();
      TRY_ASSIGN(const size_t count, compare_first ? size_t{0} : copier.copy_small(rest));
      for (const Range small : rest.first(count)) note_copied(small);
      rest = rest.subspan(count);
      if (count > 0) continue;

      Result<Range> done = copier.copy_some(run, compare_first);
      if (!done.ok() && !done.status().is(Fault::corrupt)) return done.status();
      const Range piece = done.ok() ? *done : run.piece(run.begin, kCopyPieceBytes);
      if ((run.begin = piece.end) == run.end) rest = rest.subspan(1);
      if (done.ok()) {
        note_copied(piece);
      } else {
        unreadable = done.status();
        if (!peer_is_complete) continue;
        // The damage may be in a held write, of which the peer has only what was there before.
        const auto disown = [this](const Ranges& ranges) { gate_.disown_held_writes(ranges); };
        std::ignore = replica.repair(piece, disown);  // for the next round
      }
    }
    // Ours too: what was copied may have been in memory only.
    TRY(replica.flush());
    TRY(drop(copied));
    show([&](View& view) {
      view.problem = unreadable.within("the resync cannot finish").message();
    });
    if (copied.empty()) TRY(link_->closer.sleep(kRepairInterval));
  }
  return {};
}

// Each step is safe to stop after: a node that thinks its peer a member only waits for it, and the
// peer may take over only once it has been told.
Status ActiveSession::make_member(Replica& replica, const peer::Report& other) {
  // While this node is alone, a new id for etcd's record needs nobody's agreement.
  if (pair_state_.state().membership().standby() == 0) options_.publish();
  TRY(unless_ended([&] {
    gate_.caught_up();
    gate_.require_peer();
    return pair_state_.update([&](peer::PairState& state) {
      state.mutable_membership()->set_standby(other.node());
      state.mutable_membership()->set_standby_name(other.name());
      for (peer::Pairing& pairing : *state.mutable_pairings()) pairing.set_first_copy(false);
      // A peer of the first release would drop the id from etcd's record.
      if (other.revision() == 0) state.clear_record_id();
    });
  }));
  TRY(replica.catch_up());
  TRY(replica.flush());
  options_.publish();
  if (other.revision() > 0) TRY(exchange_health_reports());
  peer::Request request;
  *request.mutable_join() = pair_state_.state().membership();
  TRY(link_->client.call(request, context_.settings.slow_timeout));
  show([](View& view) { view.phase = Phase::in_sync; });
  context_.runtime.info("node \"{}\" is in sync, over {}", other.name(), view().transport);
  return {};
}

Status ActiveSession::exchange_health_reports() {
  const IoGuard guard(health_report_lock_);
  const auto edit_pair_state = [this](const std::function<void(peer::PairState&)>& edit) {
    return unless_ended([&] { return pair_state_.update(edit); });
  };
  if (context_.arbiter != nullptr && pair_state_.state().record_id() == 0) {
    // No record has this id, so neither node claims until we have written one that both can see.
    TRY(edit_pair_state([this](peer::PairState& state) {
      if (state.record_id() == 0) state.set_record_id(context_.runtime.random());
    }));
  }
  const peer::PairState told = pair_state_.state();
  peer::Request request;
  *request.mutable_health_report() = make_health_report(context_, options_.own_problems());
  request.mutable_health_report()->set_record_id(told.record_id());
  TRY_ASSIGN(const peer::Reply reply, link_->client.call(request, context_.settings.slow_timeout));
  show([&](View& view) { view.health_report = reply.health_report(); });
  if (!told.record_id_pending()) return {};
  return edit_pair_state([&](peer::PairState& state) {
    if (state.record_id() == told.record_id()) state.set_record_id_pending(false);
  });
}

Status ActiveSession::keep_exchanging_health_reports() {
  for (;;) {
    TRY(exchange_health_reports());
    TRY(link_->closer.sleep(kHealthReportInterval));
  }
}

Status ActiveSession::keep_durable_on_both(Replica& replica) {
  // The standby gets records from the stream and from the resync.
  std::pair<uint64_t, uint64_t> settled{UINT64_MAX, 0};
  for (;;) {
    const std::pair<uint64_t, uint64_t> progress{engine_.records.last_sequence(),
                                                 replica.flushed_token()};
    if (std::exchange(settled, progress) != progress) TRY(replica.make_durable_on_both());
    TRY(link_->closer.sleep(kFlushBothInterval));
  }
}

// Each node's lost ranges are written again from the other's copy.
Status ActiveSession::keep_repaired(Replica& replica) {
  Copier copier(context_, replica, counters_);
  for (;;) {
    TRY(link_->closer.sleep(kRepairInterval));
    peer::Request request;
    request.mutable_damage();
    TRY_ASSIGN(const peer::Reply reply, link_->client.call(request, kDiskRequestLimit));
    RangeSet theirs;
    theirs.add(from_wire(reply.ranges()));
    RangeSet ours;
    ours.add(engine_.contents.lost_ranges());
    for (const Volume* volume : engine_.status.volumes().all()) {
      // What neither node can read stays lost, and is listed in status.
      for (const Range range : ours.within(volume->range())) std::ignore = replica.repair(range);
      for (const Range range : theirs.within(volume->range())) {
        for (const Range piece : Pieces(range, kCopyPieceBytes))
          std::ignore = copier.copy_some(piece, false);
      }
    }
  }
}

// The standby sees only writes, so it is told what has been worth reading.
Status ActiveSession::keep_warm() {
  for (std::optional<uint64_t> told_at;;) {
    TRY(link_->closer.sleep(kHintInterval));
    uint64_t missed = 0;
    for (const Volume* volume : engine_.status.volumes().all())
      missed += volume->read_from_disk.total();
    if (std::exchange(told_at, missed) == missed) continue;
    const Ranges hot = engine_.maintenance.hottest_ranges(
        std::min<uint64_t>(engine_.status.geometry().set_count / 2, kMaxOutOfSyncRuns));
    peer::Request request;
    *request.mutable_hot() = to_wire(hot);
    TRY(link_->client.call(request, context_.settings.slow_timeout));
  }
}

// With a shared disk the standby cannot write back, so it is told what it may drop.
Status ActiveSession::keep_released() {
  for (;;) {
    TRY(link_->closer.sleep(kReleaseInterval));
    peer::Request request;
    request.mutable_holdings();
    TRY_ASSIGN(const peer::Reply reply, link_->client.call(request, kDiskRequestLimit));
    if (reply.short_of_space()) engine_.maintenance.write_back_soon(WakeReason::space);
    const Ranges held = from_wire(reply.ranges());
    if (held.empty()) continue;
    RangeSet clean;
    clean.add(held);
    for (const Range range : engine_.contents.dirty(Range::everything()).within())
      clean.remove(range);
    if (clean.empty()) continue;
    *request.mutable_release() = to_wire(clean.within(Range::everything(), kMaxOutOfSyncRuns));
    const Status released = link_->client.call(request, kDiskRequestLimit).status();
    show([&](View& view) { view.problem = released.message(); });
  }
}

}  // namespace dormouse
