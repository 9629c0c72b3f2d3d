#include "replication/session/active_session.h"

#include "replication/session/block_release.h"
#include "replication/session/disk_check.h"
#include "replication/session/generations.h"
#include "replication/session/pairing.h"
#include "replication/session/session_tasks.h"

namespace dormouse {
namespace {
constexpr Duration kHealthReportInterval = 500ms;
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

void ActiveSession::show_problem(const Status& problem) {
  show([&](View& view) { view.problem = problem.message(); });
}

Status ActiveSession::run() {
  TRY_ASSIGN(const peer::Report other, attach());
  // Both nodes' states must say so, since the peer may never have heard that it had joined.
  const auto names_peer = [&](const peer::Membership& membership) {
    return membership.epoch() == own_.state().membership().epoch() &&
           membership.active() == own_.node() && membership.standby() == other.node();
  };
  const bool peer_is_member =
      names_peer(own_.state().membership()) && names_peer(other.state().membership());
  spawn("dm-heartbeat", [this] { return send_heartbeats(); });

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
  if (context_.settings.shared_disks) {
    spawn("dm-release", [this] {
      return keep_releasing_blocks(engine_, *link_, [this](auto& answer) { show_problem(answer); });
    });
  }
  Resync resync(context_, pair_state_, own_, *replica, counters_, bytes_left_, resync_hooks());
  TRY(resync.exchange_differences(other, peer_is_member));
  if (other.revision() > 0) spawn("dm-health", [this] { return keep_exchanging_health_reports(); });
  spawn("dm-flush-both", [this, replica] { return keep_durable_on_both(engine_, *replica); });
  TRY(resync.copy_differences(peer_is_member && !other.lost_memory()));
  TRY(make_member(*replica, other));
  if (!own_.shared_disks())
    spawn("dm-hints", [this, replica] { return keep_standby_warm(context_, *replica); });
  return keep_repaired(context_, *replica, counters_);
}

Resync::Hooks ActiveSession::resync_hooks() {
  const auto show_start = [this](View& view) {
    view.resync_total_bytes = bytes_left_;
    view.resync_began = context_.runtime.now();
  };
  return {.unless_ended = [this](auto& action) { return unless_ended(action); },
          .disown_held_writes = [this](auto& ranges) { gate_.disown_held_writes(ranges); },
          .on_copy_begun = [this, show_start] { show(show_start); },
          .on_round_done = [this](auto& problem) { show_problem(problem); }};
}

Result<peer::Report> ActiveSession::attach() {
  TRY_ASSIGN(peer::Report other, probe_peer(context_, own_, context_.settings.timeout));
  show([&](View& view) { view.peer = other; });
  TRY(check_neither_is_rolled_back(own_, other));
  TRY(check_compatible(own_, other));
  const peer::Membership& membership = own_.state().membership();
  // Writes wait while the standby is a member, and comparing whole disks would take too long. So
  // this node must first begin an epoch without the standby.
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

Status ActiveSession::send_heartbeats() {
  const PairSettings& settings = context_.settings;
  for (;;) {
    peer::Request request;
    request.mutable_heartbeat()->set_resync_bytes_left(bytes_left_);
    const Instant sent = context_.runtime.now();
    // The active node gives up a little sooner than the standby does. After a broken link it
    // therefore usually wins the claim, and the clients need not move.
    TRY_ASSIGN(const peer::Reply reply,
               link_->client.call(request, settings.timeout - 2 * settings.heartbeat_interval()));
    // The standby counts the lease from a moment later than `sent`, so the lease ends here first.
    // A tenth is taken off for clocks that run at different rates.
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

// A crash after any step is safe. This node records the standby as a member first, which only makes
// writes wait for the standby. The standby may take over only once it has been told, which is last.
Status ActiveSession::make_member(Replica& replica, const peer::Report& other) {
  // While this node is alone, a new id for etcd's record needs nobody's agreement.
  if (pair_state_.state().membership().standby() == 0) options_.publish_membership();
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
  options_.publish_membership();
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
    // No record in etcd has this id, so neither node can claim until this node has written a
    // record that both can see.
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

}  // namespace dormouse
