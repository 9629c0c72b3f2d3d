#include "replication/session/lead.h"

#include "replication/session/generations.h"
#include "replication/session/pairing.h"

namespace dormouse {
namespace {
constexpr Duration kSettleInterval = 100ms;
constexpr Duration kCheckupInterval = 500ms;
constexpr Duration kHintInterval = 10s;
constexpr Duration kMendInterval = 1s;
constexpr Duration kReleaseInterval = 200ms;
// An interrupted resync repeats this much at most.
constexpr uint64_t kBytesBetweenFlushes = 32 * MiB;
constexpr size_t kRunsBetweenFlushes = 1024;
}  // namespace

Lead::Lead(PairContext& context, Ledger& ledger, Gate& gate, MirrorCounters& counters,
           Options options)
    : context_(context),
      engine_(context.engine),
      ledger_(ledger),
      gate_(gate),
      counters_(counters),
      options_(std::move(options)),
      own_(ledger.report()),
      link_(std::make_shared<SessionLink>(context, context.runtime.random())),
      checkup_lock_(context.runtime),
      effects_lock_(context.runtime) {
  link_->closer.on_close(options_.on_end);
  thread_ = context_.runtime.spawn("dm-lead", [this] {
    link_->closer.close(run());
    helpers_.clear();
    finished_ = true;
  });
}

Lead::~Lead() {
  end(stopped());
  thread_.reset();
}

void Lead::end(const Status& reason) {
  link_->closer.close(reason);
  const IoGuard guard(effects_lock_);
  if (const auto replica = std::exchange(attached_, nullptr)) {
    gate_.link(nullptr);
    replica->detach();
    ledger_.set_in_session(false);
  }
}

Status Lead::unless_ended(const std::function<Status()>& action) {
  const IoGuard guard(effects_lock_);
  TRY(status());
  return action();
}

void Lead::spawn(const char* name, std::function<Status()> body) {
  helpers_.push_back(context_.runtime.spawn(
      name, [this, body = std::move(body)] { link_->closer.close(body()); }));
}

Lead::View Lead::view() const {
  const Lock lock(mutex_);
  return view_;
}

void Lead::show(const std::function<void(View&)>& edit) {
  const Lock lock(mutex_);
  edit(view_);
}

Status Lead::run() {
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
    replica = attached_ = std::make_shared<Replica>(context_, ledger_, link_, sender, counters_);
    ledger_.set_in_session(true);
    gate_.link(replica);
    show([&](View& view) { view.replica = replica; });
    return Status();
  }));
  if (context_.settings.shared_disks) spawn("dm-release", [this] { return keep_released(); });
  TRY(exchange_differences(other, peer_is_member));
  if (other.revision() > 0) spawn("dm-checkup", [this] { return keep_checking_up(); });
  spawn("dm-settle", [this, replica] { return keep_settled(*replica); });
  TRY(copy_changed(*replica, peer_is_member && !other.lost_memory()));
  TRY(make_member(*replica, other));
  if (!own_.shared_disks()) spawn("dm-hints", [this] { return keep_warm(); });
  return keep_mended(*replica);
}

Result<peer::Report> Lead::attach() {
  TRY_ASSIGN(peer::Report other, probe_peer(context_, own_, context_.settings.timeout));
  show([&](View& view) { view.peer = other; });
  TRY(check_neither_has_gone_back(own_, other));
  TRY(check_compatible(own_, other));
  const peer::Membership& membership = own_.state().membership();
  // Comparing whole disks takes too long to hold writes for.
  if (membership.standby() != 0 && other.state().rolled_back())
    return fail(Fault::io, "node \"{}\" has gone back in time", other.name());
  if (membership.standby() != 0 && membership.standby() != other.node()) {
    return fail(Fault::refused, "node \"{}\" has been replaced", membership.standby_name());
  }
  const bool all_vetted =
      std::all_of(own_.volumes().begin(), own_.volumes().end(),
                  [&](const auto& volume) { return is_vetted(own_, other, volume.name()); });
  if (!all_vetted) {
    show([](View& view) { view.phase = Phase::vetting; });
    if (!own_.state().may_overwrite_peer() || own_.shared_disks())
      TRY(vet_peer(context_, link_->closer, own_, other, bytes_left_));
    TRY(unless_ended([&] {
      return ledger_.update(
          [&](peer::PairState& state) { record_pairings(state, own_, other, false); });
    }));
  }

  peer::Request request;
  *request.mutable_attach() = own_;
  TRY_ASSIGN(const peer::Reply reply, link_->client.call(request, context_.settings.slow_timeout));
  show([&](View& view) { view.peer = reply.report(); });
  if (!reply.error().empty()) return Status(Fault::refused, reply.error());
  if (reply.report().node() != other.node() || has_gone_back(reply.report(), own_))
    return fail(Fault::io, "the peer changed while attaching");
  TRY(check_compatible(own_, reply.report()));
  show([](View& view) { view.phase = Phase::syncing; });
  return reply.report();
}

Status Lead::beat() {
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

Result<std::shared_ptr<BatchSender>> Lead::open_stream() {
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
    return context_.rdma.connect(*channel, engine_.store().ring.payload_area(),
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
Status Lead::exchange_differences(const peer::Report& other, bool peer_is_member) {
  peer::Request request;
  request.mutable_differences();
  Status synced;
  TRY_ASSIGN(const peer::Reply reply,
             link_->client.call(request, kDiskRequestLimit, [&] { synced = engine_.sync(); }));
  TRY(synced);

  RangeSet theirs;
  theirs.add(from_wire(reply.ranges()));
  Ranges unknown;
  Ranges added;
  for (const peer::VolumeReport& entry : own_.volumes()) {
    const Range volume = engine_.volumes().numbered(entry.id()).range();
    const Range afresh = !own_.shared_disks() ? untracked_part(own_, other, entry.name())
                         : peer_is_member     ? Range()
                                              : volume;
    const Ranges ours = afresh.empty() ? Ranges()
                                       : (own_.shared_disks() ? engine_.store().dirty(afresh)
                                                              : engine_.data_in(afresh))
                                             .within();
    unknown.push_back(afresh);
    for (const Ranges& ranges : {ours, theirs.within(volume)})
      added.insert(added.end(), ranges.begin(), ranges.end());
  }
  TRY(unless_ended([&] {
    engine_.store().changes.remove(unknown);
    engine_.store().changes.add(added);
    return ledger_.update([&](peer::PairState& state) {
      record_pairings(state, own_, other, true);
      state.set_may_overwrite_peer(false);
      state.set_served_unwitnessed(false);
    });
  }));
  request.mutable_hand_off();
  return link_->client.call(request, kDiskRequestLimit).status();
}

Status Lead::copy_changed(Replica& replica, bool peer_is_complete) {
  ChangeTracker& changes = engine_.store().changes;
  RangeSet outside;
  outside.add(Range::everything());
  for (const Volume* volume : engine_.volumes().all()) outside.remove(volume->range());
  const auto drop = [&](const Ranges& ranges) {
    return unless_ended([&] {
      changes.remove(ranges);
      changes.remove(outside.within());  // widened runs may reach there
      bytes_left_ = changes.changed_bytes();
      return Status();
    });
  };
  TRY(drop({}));
  show([&](View& view) {
    view.resync_total_bytes = bytes_left_;
    view.resync_began = context_.runtime.now();
  });

  const peer::PairState state = ledger_.state();
  Copier copier(context_, replica, counters_);
  while (changes.changed_bytes() > 0) {
    Ranges copied;
    uint64_t copied_bytes = 0;
    const auto note_copied = [&](Range piece) {
      append_range(copied, piece);
      copied_bytes += piece.size();
      bytes_left_ -= piece.size();
    };
    Status unreadable;
    Ranges runs = changes.changed(kRunsBetweenFlushes);
    for (std::span rest(runs); !rest.empty() && copied_bytes < kBytesBetweenFlushes;) {
      Range& run = rest.front();
      const peer::Pairing* pairing = find_pairing(state, engine_.volumes().at(run.begin).name);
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
        std::ignore = replica.mend(piece, disown);  // for the next round
      }
    }
    // Ours too: what was copied may have been in memory only.
    TRY(replica.flush());
    TRY(drop(copied));
    show([&](View& view) {
      view.problem = unreadable.within("the resync cannot finish").message();
    });
    if (copied.empty()) TRY(link_->closer.sleep(kMendInterval));
  }
  return {};
}

// Each step is safe to stop after: a node that thinks its peer a member only waits for it, and the
// peer may take over only once it has been told.
Status Lead::make_member(Replica& replica, const peer::Report& other) {
  // While this node is alone, a new id for etcd's record needs nobody's agreement.
  if (ledger_.state().membership().standby() == 0) options_.publish();
  TRY(unless_ended([&] {
    gate_.caught_up();
    gate_.require_peer();
    return ledger_.update([&](peer::PairState& state) {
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
  if (other.revision() > 0) TRY(check_up());
  peer::Request request;
  *request.mutable_join() = ledger_.state().membership();
  TRY(link_->client.call(request, context_.settings.slow_timeout));
  show([](View& view) { view.phase = Phase::in_sync; });
  context_.runtime.info("node \"{}\" is in sync, over {}", other.name(), view().transport);
  return {};
}

Status Lead::check_up() {
  const IoGuard guard(checkup_lock_);
  const auto edit_ledger = [this](const std::function<void(peer::PairState&)>& edit) {
    return unless_ended([&] { return ledger_.update(edit); });
  };
  if (context_.arbiter != nullptr && ledger_.state().record_id() == 0) {
    // No record has this id, so neither node claims until we have written one that both can see.
    TRY(edit_ledger([this](peer::PairState& state) {
      if (state.record_id() == 0) state.set_record_id(context_.runtime.random());
    }));
  }
  const peer::PairState told = ledger_.state();
  peer::Request request;
  *request.mutable_checkup() = make_checkup(context_, options_.own_problems());
  request.mutable_checkup()->set_record_id(told.record_id());
  TRY_ASSIGN(const peer::Reply reply, link_->client.call(request, context_.settings.slow_timeout));
  show([&](View& view) { view.checkup = reply.checkup(); });
  if (!told.record_id_pending()) return {};
  return edit_ledger([&](peer::PairState& state) {
    if (state.record_id() == told.record_id()) state.set_record_id_pending(false);
  });
}

Status Lead::keep_checking_up() {
  for (;;) {
    TRY(check_up());
    TRY(link_->closer.sleep(kCheckupInterval));
  }
}

Status Lead::keep_settled(Replica& replica) {
  // The standby gets records from the stream and from the resync.
  std::pair<uint64_t, uint64_t> settled{UINT64_MAX, 0};
  for (;;) {
    const std::pair<uint64_t, uint64_t> progress{engine_.store().ring.last_sequence(),
                                                 replica.flushed_token()};
    if (std::exchange(settled, progress) != progress) TRY(replica.settle());
    TRY(link_->closer.sleep(kSettleInterval));
  }
}

// Each node's lost ranges are written again from the other's copy.
Status Lead::keep_mended(Replica& replica) {
  Copier copier(context_, replica, counters_);
  for (;;) {
    TRY(link_->closer.sleep(kMendInterval));
    peer::Request request;
    request.mutable_damage();
    TRY_ASSIGN(const peer::Reply reply, link_->client.call(request, kDiskRequestLimit));
    RangeSet theirs;
    theirs.add(from_wire(reply.ranges()));
    RangeSet ours;
    ours.add(engine_.lost_ranges());
    for (const Volume* volume : engine_.volumes().all()) {
      // What neither node can read stays lost, and is listed in status.
      for (const Range range : ours.within(volume->range())) std::ignore = replica.mend(range);
      for (const Range range : theirs.within(volume->range())) {
        for (const Range piece : Pieces(range, kCopyPieceBytes))
          std::ignore = copier.copy_some(piece, false);
      }
    }
  }
}

// The standby sees only writes, so it is told what has been worth reading.
Status Lead::keep_warm() {
  SetStore& sets = engine_.store().sets;
  for (std::optional<uint64_t> told_at;;) {
    TRY(link_->closer.sleep(kHintInterval));
    uint64_t missed = 0;
    for (const Volume* volume : engine_.volumes().all()) missed += volume->read_from_disk.total();
    if (std::exchange(told_at, missed) == missed) continue;
    Ranges hot;
    for (const Address set :
         sets.hottest_sets(std::min<uint64_t>(sets.geometry().set_count / 2, kMaxChangedRuns))) {
      const Volume* volume = engine_.volumes().find(volume_of(set));
      const Ranges blocks = sets.blocks(sets.set_of(set), SetStore::Want::all);
      if (volume != nullptr && !blocks.empty())
        append_range(hot, volume->range().clip({blocks.front().begin, blocks.back().end}));
    }
    peer::Request request;
    *request.mutable_hot() = to_wire(hot);
    TRY(link_->client.call(request, context_.settings.slow_timeout));
  }
}

// With a shared disk the standby cannot write back, so it is told what it may drop.
Status Lead::keep_released() {
  for (;;) {
    TRY(link_->closer.sleep(kReleaseInterval));
    peer::Request request;
    request.mutable_holdings();
    TRY_ASSIGN(const peer::Reply reply, link_->client.call(request, kDiskRequestLimit));
    if (reply.short_of_space()) engine_.write_back_soon(Need::space);
    const Ranges held = from_wire(reply.ranges());
    if (held.empty()) continue;
    RangeSet clean;
    clean.add(held);
    for (const Range range : engine_.store().dirty(Range::everything()).within())
      clean.remove(range);
    if (clean.empty()) continue;
    *request.mutable_release() = to_wire(clean.within(Range::everything(), kMaxChangedRuns));
    const Status released = link_->client.call(request, kDiskRequestLimit).status();
    show([&](View& view) { view.problem = released.message(); });
  }
}

}  // namespace dormouse
