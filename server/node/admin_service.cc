#include "server/node/admin_service.h"

#include "replication/link/messages.h"
#include "server/node/node.h"
#include "server/node/status.h"

namespace dormouse {
namespace {
constexpr Duration kAdminMessageLimit = 5s;
constexpr Duration kProgressInterval = 250ms;
constexpr uint32_t kMaxAdminRequestBytes = 4096;
}  // namespace

// One request in progress. A thread of its own tells the caller how a long request is getting on,
// and so notices if the caller has gone.
class AdminService::Call {
 public:
  Call(Runtime& runtime, Channel& channel)
      : runtime_(runtime), channel_(channel), reporter_(runtime) {}

  void report_progress(std::string activity, std::function<uint64_t()> bytes_left) {
    reporter_.start("dm-progress",
                    [this, activity = std::move(activity), bytes_left = std::move(bytes_left)] {
                      admin::Reply reply;
                      reply.mutable_progress()->set_activity(activity);
                      reply.mutable_progress()->set_bytes_left(bytes_left());
                      if (!send_message(channel_, reply, runtime_.now() + kAdminMessageLimit).ok())
                        abandoned_ = true;
                      return kProgressInterval;
                    });
  }
  bool abandoned() const { return abandoned_; }

  void finish(Result<std::string> outcome) {
    reporter_.stop();
    admin::Reply reply;
    outcome.ok() ? reply.set_text(*outcome) : reply.set_error(outcome.status().message());
    std::ignore = send_message(channel_, reply, runtime_.now() + kAdminMessageLimit);
  }

  std::atomic<uint64_t> bytes_left_shown = 0;

 private:
  Runtime& runtime_;
  Channel& channel_;
  std::atomic<bool> abandoned_ = false;
  Worker reporter_;
};

AdminService::AdminService(Node& node, std::unique_ptr<Listener> listener)
    : node_(node),
      server_(node.runtime(), std::move(listener),
              [this](ConnectionServer::Connection& connection) { serve(connection); }) {}

void AdminService::serve(ConnectionServer::Connection& connection) {
  admin::Request request;
  if (!receive_message(*connection.channel, request, node_.runtime().now() + kAdminMessageLimit,
                       kMaxAdminRequestBytes)
           .ok())
    return;
  connection.trusted = true;
  Call call(node_.runtime(), *connection.channel);
  call.finish(answer(request, call));
}

Result<std::string> AdminService::answer(const admin::Request& request, Call& call) {
  Engine& engine = node_.engine();
  switch (request.kind_case()) {
    case admin::Request::kStatus:
      return status_text(node_);
    case admin::Request::kDrain:
      call.report_progress("draining", [&engine] { return engine.status().dirty_bytes(); });
      TRY(node_.pair().drain());
      return "Drained: the disks hold every write made before the drain began.";
    case admin::Request::kPromote:
      return promote(request.promote(), call);
    case admin::Request::kDemote:
      TRY(node_.pair().demote());
      return "This node takes no clients until it is promoted.";
    case admin::Request::kSwitchover:
      TRY(node_.pair().switchover());
      return fmt::format("Node \"{}\" is active now.", node_.pair().status().peer_name);
    case admin::Request::kTakeSwitchover:
      TRY(node_.pair().take_switchover());
      return "This node is active now.";
    case admin::Request::kReload:
      call.report_progress("writing back", [&engine] { return engine.status().dirty_bytes(); });
      return node_.reload(request.reload().discard_dirty_data());
    case admin::Request::kSettings:
      return settings_text(*node_.config());
    case admin::Request::kVerify:
      return verify(request.verify(), call);
    case admin::Request::kSleep:
      call.report_progress("writing back", [&engine] { return engine.status().dirty_bytes(); });
      TRY(engine.admin().sleep_disks());
      return "The disks are asleep.";
    case admin::Request::kWake:
      TRY(engine.admin().wake_disks());
      return "The disks are awake.";
    default:
      return fail(Fault::invalid,
                  "the running node does not know this command; restart it to finish the upgrade");
  }
}

Result<std::string> AdminService::promote(const admin::Promote& request, Call& call) {
  Pair& pair = node_.pair();
  call.report_progress("comparing and copying",
                       [&pair] { return pair.status().resync_bytes_left; });
  TRY(pair.promote({request.initial(), request.force(), request.overwrite_peer(),
                    request.accept_data_loss(), request.skip_fence()}));
  const bool waits = (request.initial() || request.overwrite_peer()) && !request.no_wait() &&
                     node_.config()->pair.paired;
  while (waits && !call.abandoned() && !node_.engine().status().aborted()) {
    const PairStatus status = pair.status();
    if (status.peer_state == PeerState::in_sync)
      return "This node is active, and its peer is in sync.";
    if (!status.peer_problem.empty()) {
      if (status.peer_refused)
        return fail(Fault::refused, "this node is active, but its peer cannot join: {}",
                    status.peer_problem);
      return fmt::format("This node is active. Its peer will join when it can ({}).",
                         status.peer_problem);
    }
    node_.runtime().sleep(10ms);
  }
  return "This node is active.";
}

Result<std::string> AdminService::verify(const admin::Verify& request, Call& call) {
  call.report_progress("verifying", [&call] { return call.bytes_left_shown.load(); });
  const bool compared = node_.pair().status().peer_state == PeerState::in_sync;
  const Progress progress = [&](uint64_t bytes_left) {
    call.bytes_left_shown = bytes_left;
    return !call.abandoned();
  };
  TRY_ASSIGN(const VerifyFindings found,
             node_.pair().verify({request.repair(), request.prefer_peer()}, progress));
  const Engine& engine = node_.engine();
  std::string text = compared
                         ? fmt::format("Checked both caches, and compared {} between the nodes.",
                                       format_size(found.compared_bytes))
                         : "Checked the cache.";
  if (found.dropped_clean_blocks > 0)
    text += fmt::format(" Dropped {} corrupt clean blocks, which the disk still has.",
                        found.dropped_clean_blocks);
  if (!found.repaired.empty())
    text += fmt::format(" Repaired {}.", engine.status().volumes().describe(found.repaired));
  if (!found.remaining.empty()) {
    const bool repairable = compared && !request.repair();
    return fail(Fault::corrupt, "{} Different or unreadable: {}. {}", text,
                engine.status().volumes().describe(found.remaining),
                repairable ? "Run `dormouse verify --repair`"
                           : "No good copy is at hand; write those ranges again");
  }
  if (!compared && node_.config()->pair.paired)
    return fail(Fault::refused, "{} The peer is not in sync, so nothing was compared", text);
  return text + " No difference remains.";
}

}  // namespace dormouse
