// A switchover there and back, on a pair that is in use. Whatever goes wrong on the way, the drill
// puts the roles back at once, and says how it left the pair.
#include <nlohmann/json.hpp>

#include "server/control/control_client.h"
#include "server/drill/live_route.h"
#include "server/process/stop_signal.h"

namespace dormouse {
namespace {

constexpr Duration kServiceLimit = 5s;
// A hook may have to move the address that hosts use, so service is awaited this much longer.
constexpr Duration kHookAllowance = 30s;
constexpr Duration kResyncLimit = 60s;
// A pair that is back in sync is given this long for its other problems to clear.
constexpr Duration kCalmDownLimit = 5s;

// The pair, as this node sees it.
struct PairView {
  std::string role;
  std::string summary;
  std::string peer_name;
  std::string peer_listen;
  bool safe = false;
  bool in_sync = false;
};

class LiveDrill {
 public:
  LiveDrill(Runtime& runtime, const Config& config, const DrillOptions& options)
      : runtime_(runtime), config_(config), options_(options) {}

  Status run() {
    TRY(prepare());
    std::vector<DrillResult> results{switch_under_load("switchover", other_role())};
    if (results.back().failure.ok())
      results.push_back(switch_under_load("switchover-back", before_.role));
    if (!results.back().failure.ok()) restore_roles();
    const std::string state = describe_state();
    const Status verdict = report_drill(results, options_.json, state);
    return verdict.ok() ? verdict : fail(verdict.fault(), "{}\n{}", verdict.message(), state);
  }

 private:
  Status prepare() {
    TRY_ASSIGN(before_, view_pair());
    if (!before_.safe)
      return fail(Fault::refused, "a drill needs a healthy pair in sync: {}", before_.summary);
    TRY_ASSIGN(route_, LiveRoute::plan(config_, options_, before_.peer_listen));
    Status reachable = route_->check_every_server_listens();
    if (reachable.ok())
      reachable = route_->await_service(runtime_, kServiceLimit, [this] { return stop_.wait(); });
    if (reachable.ok()) return {};
    return fail(reachable.fault(),
                "{}; nothing was switched. Make sure that hosts can reach both nodes, or give the "
                "URIs that they use with --uri",
                reachable.message());
  }

  std::string other_role() const { return before_.role == "active" ? "standby" : "active"; }

  Result<PairView> view_pair() {
    TRY_ASSIGN(const nlohmann::json status, ask_status(runtime_, config_));
    const auto text = [](const nlohmann::json& value) {
      return value.is_string() ? value.get<std::string>() : std::string();
    };
    const nlohmann::json& peer = status.at("peer");
    return PairView{.role = text(status.at("role")),
                    .summary = text(status.at("summary")),
                    .peer_name = text(peer.at("name")),
                    .peer_listen = text(peer.at("listen")),
                    .safe = status.at("health") == "safe",
                    .in_sync = peer.at("state") == "in-sync"};
  }

  Status switch_to(const std::string& role) {
    admin::Request request;
    role == "active" ? request.mutable_take_switchover() : request.mutable_switchover();
    return ask_node(runtime_, config_, request).status();
  }

  Duration service_limit() const {
    const bool address_may_float = !options_.relay.uris.empty() && !config_.on_promote.empty();
    return kServiceLimit + (address_may_float ? kHookAllowance : 0s);
  }

  DrillResult switch_under_load(const std::string& name, const std::string& role) {
    // The roles are restored before the load is stopped. Stopping the load waits for its stalled
    // requests, and the real hosts would be stalled for just as long.
    const auto undo_if_failed = [this](const Status& outcome) {
      if (!outcome.ok()) restore_roles();
      return outcome;
    };
    RelayOptions relay = route_->relay();
    relay.wait_limit = service_limit() + 25s;
    DrillResult result = run_scenario(
        runtime_, name, relay, !options_.scratch_volume.empty(),
        [&] { return undo_if_failed(switch_and_await_service(role)); },
        [&] { return undo_if_failed(await_safe(role)); });
    // A hook runs in the background, so it may have failed after the pair was seen to be safe.
    if (result.failure.ok()) result.failure = await_safe(role);
    return result;
  }

  Status switch_and_await_service(const std::string& role) {
    if (stop_.wait()) return fail(Fault::refused, "interrupted");
    TRY(switch_to(role));
    return route_->await_service(runtime_, service_limit(), [this] { return stop_.wait(); });
  }

  Status await_safe(const std::string& role) {
    for (Instant deadline = runtime_.now() + kResyncLimit;; runtime_.sleep(10ms)) {
      if (stop_.wait()) return fail(Fault::refused, "interrupted");
      TRY_ASSIGN(const PairView pair, view_pair());
      if (pair.safe && pair.role == role) return {};
      if (pair.safe) return fail(Fault::io, "the nodes changed roles again by themselves");
      if (pair.in_sync) deadline = std::min(deadline, runtime_.now() + kCalmDownLimit);
      if (runtime_.now() >= deadline) return {Fault::refused, pair.summary};
    }
  }

  // This function goes by the role that the node reports, because a switchover that failed may or
  // may not have happened. It forces nothing, and signals do not interrupt it.
  void restore_roles() {
    if (restore_by_ == kNever) restore_by_ = runtime_.now() + kResyncLimit;
    do {
      Result<PairView> pair = view_pair();
      if (!pair.ok() || pair->role == before_.role) return;
      if (pair->role == other_role() && pair->in_sync && switch_to(before_.role).ok()) return;
      runtime_.sleep(200ms);
    } while (runtime_.now() < restore_by_);
  }

  std::string describe_state() {
    const Status served = route_->await_service(runtime_, service_limit(), [] { return false; });
    const std::string service =
        served.ok() ? "clients are served" : "CLIENTS ARE NOT SERVED: " + served.message();
    Result<PairView> pair = view_pair();
    if (!pair.ok()) return fmt::format("{}; {}.", pair.status().message(), service);
    if (pair->role != "active" && pair->role != "standby")
      return fmt::format("Node \"{}\" is {}, and {}. {}", config_.name, pair->role, service,
                         pair->summary);
    const std::string& active = pair->role == "active" ? config_.name : before_.peer_name;
    if (pair->role == before_.role)
      return fmt::format("Node \"{}\" is active, as before, and {}. {}", active, service,
                         pair->summary);
    return fmt::format(
        "Node \"{}\" is active now, and {}; to go back, run `dormouse switchover` there once the "
        "pair is in sync. {}",
        active, service, pair->summary);
  }

  StopSignal stop_;
  Runtime& runtime_;
  const Config& config_;
  const DrillOptions& options_;
  PairView before_;
  std::unique_ptr<LiveRoute> route_;
  Instant restore_by_ = kNever;
};

}  // namespace

Status drill_live_pair(Runtime& runtime, const Config& config, const DrillOptions& options) {
  return LiveDrill(runtime, config, options).run();
}

}  // namespace dormouse
