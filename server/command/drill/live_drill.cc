// A switchover there and back, on a pair that is in use.
#include <nlohmann/json.hpp>

#include "server/command/control_client.h"
#include "server/command/drill/drill.h"
#include "server/config/values.h"

namespace dormouse {
namespace {

std::string uri_for(Endpoint endpoint, const std::string& host_if_any, const std::string& volume,
                    bool tls) {
  if (endpoint.host == "0.0.0.0" || endpoint.host == "::") endpoint.host = host_if_any;
  std::string uri = fmt::format("{}://{}/", tls ? "nbds" : "nbd", endpoint.text());
  for (const char letter : volume)
    uri += fmt::format("%{:02X}", static_cast<unsigned char>(letter));
  return uri;
}

std::string export_name_in(const std::string& uri) {
  const std::string place = uri.substr(0, uri.find('?'));
  const size_t slash = place.find('/', place.find("://") + 3);
  std::string name;
  for (size_t at = slash + 1; slash != std::string::npos && at < place.size(); ++at) {
    const bool escaped = place[at] == '%';
    name += escaped ? static_cast<char>(std::strtol(place.substr(at + 1, 2).c_str(), nullptr, 16))
                    : place[at];
    if (escaped) at += 2;
  }
  return name;
}

Status await_safe(Runtime& runtime, const Config& config, Duration limit) {
  for (const Instant deadline = runtime.now() + limit;; runtime.sleep(10ms)) {
    TRY_ASSIGN(const nlohmann::json status, ask_status(runtime, config));
    if (status["health"] == "safe") return {};
    if (runtime.now() >= deadline)
      return Status(Fault::refused, status["summary"].get<std::string>());
  }
}

}  // namespace

Status drill_live_pair(Runtime& runtime, const Config& config, const DrillOptions& options) {
  TRY(await_safe(runtime, config, 0s).within("a drill needs a healthy pair in sync"));
  const bool writes = !options.scratch_volume.empty();
  if (writes && config.find_volume(options.scratch_volume) == nullptr)
    return fail(Fault::invalid, "there is no volume \"{}\"", options.scratch_volume);
  const std::string volume = writes ? options.scratch_volume : config.volumes[0].name;
  for (const std::string& uri : options.relay.uris) {
    if (writes && export_name_in(uri) != volume) {
      return fail(Fault::refused, "{} does not name the scratch volume \"{}\"; nothing was written",
                  uri, volume);
    }
  }
  TRY_ASSIGN(const nlohmann::json status, ask_status(runtime, config));

  RelayOptions relay = options.relay;
  relay.wait_limit = 30s;
  if (relay.uris.empty()) {
    const bool tls = config.uses_tls();
    TRY_ASSIGN(const Endpoint peer,
               parse_endpoint(status["peer"]["listen"].get<std::string>(), config.listen.port));
    if (is_loopback(peer.host) && !is_loopback(config.pair.peer.host)) {
      return fail(Fault::refused,
                  "the peer serves on its loopback address only, so no host could follow a "
                  "switchover; set its node.listen");
    }
    relay.uris = {uri_for(config.listen, "localhost", volume, tls),
                  uri_for(peer, config.pair.peer.host, volume, tls)};
  }

  std::vector<DrillResult> results;
  bool active_here = status["role"] == "active";
  for (const char* name : {"switchover", "switchover-back"}) {
    admin::Request request;
    active_here ? request.mutable_switchover() : request.mutable_take_switchover();
    active_here = !active_here;
    results.push_back(run_scenario(
        runtime, name, relay, writes, [&] { return ask_node(runtime, config, request).status(); },
        [&] { return await_safe(runtime, config, 60s); }));
  }
  return report_drill(results, options.json);
}

}  // namespace dormouse
