#include "server/check/running_node.h"

#include <fmt/format.h>

#include <filesystem>
#include <nlohmann/json.hpp>

#include "server/check/access.h"
#include "server/check/start_checks.h"
#include "server/check/storage_checks.h"
#include "server/control/control_client.h"
#include "server/control/find_node.h"
#include "server/node/status.h"

namespace dormouse {
namespace {

using nlohmann::json;

bool is_same_file(const std::string& one, const std::string& other) {
  std::error_code error;
  return one == other || std::filesystem::equivalent(one, other, error);
}

// The node that was started from this file, or from a file of which this one is an edited copy.
struct RunningNode {
  json status;
  Config in_force;  // only `path`, the `settings`, and the volumes' names and `settings`
};

// Fails with Fault::not_serving if there is no such node.
Result<RunningNode> ask_running_node(Runtime& runtime, const Config& config) {
  Config located = config;
  located.run_dir = find_other_run_dir(runtime, config).value_or(config.run_dir);
  TRY_ASSIGN(json status, ask_status(runtime, located));
  admin::Request request;
  request.mutable_settings();
  Result<std::string> answer = ask_node(runtime, located, request);
  // A node of an older release does not report its settings, and is taken to run what the file
  // says.
  const json told = json::parse(answer.ok() ? *answer : settings_text(config));
  Config in_force{.path = told["path"], .settings = told["settings"].get<Settings>()};
  if (status["node"] != config.name && !is_same_file(in_force.path, config.path))
    return fail(Fault::not_serving, "another node has this run_dir");
  for (const auto& volume : told["volumes"].items())
    in_force.volumes.push_back({.name = volume.key(), .settings = volume.value().get<Settings>()});
  return RunningNode{std::move(status), std::move(in_force)};
}

void list_problems(const json& status, CheckReport& report) {
  const json problems = problems_in(status);
  const auto summary = status["summary"].get<std::string>();
  if (status["health"] == "safe" || status["health"] == "single")
    CheckReport::ok("node", "running. " + summary);
  else if (problems.empty())
    report.problem("node", summary);
  for (const json& problem : problems) {
    report.problem("node", fmt::format("{}: {}", problem["kind"].get<std::string>(),
                                       problem["message"].get<std::string>()));
  }
  for (const json& volume : status["volumes"]) {
    const json& problem = volume["disk"]["power_problem"];
    const std::string text = fmt::format(
        "\"{}\": {}", volume["name"].get<std::string>(),
        (problem.is_null() ? volume["disk"]["power_control"] : problem).get<std::string>());
    problem.is_null() ? CheckReport::ok("power", text) : CheckReport::warning("power", text);
  }
}

// Returns the configuration with port 0, which means any free port, in place of each port that the
// running node holds. The node would release those ports in a restart.
Config without_ports_of(const Config& config, const Settings& in_force) {
  Config trial = config;
  const auto spare = [&](Endpoint& endpoint) {
    for (const std::string key : {"node.listen", "node.http", "pair.listen"}) {
      if (in_force.at(key).ends_with(fmt::format(":{}", endpoint.port))) endpoint.port = 0;
    }
  };
  spare(trial.listen);
  spare(trial.pair.listen);
  if (trial.http) spare(*trial.http);
  return trial;
}

void check_volume_edits(Runtime& runtime, const Config& config, const RunningNode& running,
                        CheckReport& report) {
  DiskOpener disks(runtime);
  for (const VolumeConfig& volume : config.volumes) {
    const VolumeConfig* known = running.in_force.find_volume(volume.name);
    if (known == nullptr) {
      if (const auto setup = check_volume(config, disks, volume, report); setup && setup->device)
        CheckReport::warning("volume",
                             fmt::format("\"{}\" waits for `dormouse reload`", volume.name));
      continue;
    }
    const std::string& backing = known->settings.at("volume.backing");
    if (backing == volume.settings.at("volume.backing") || is_same_file(backing, volume.backing))
      continue;
    report.problem("volume",
                   fmt::format("\"{}\" runs on {}, and a start would not take another disk; "
                               "put that back, or stop the node and run `dormouse check` again",
                               volume.name, backing));
  }
  for (const json& volume : running.status["volumes"]) {
    const auto name = volume["name"].get<std::string>();
    if (const VolumeConfig* wanted = config.find_volume(name)) {
      const Status kept = check_size_is_kept(name, volume["size_bytes"], wanted->size_bytes);
      if (!kept.ok()) report.problem("volume", kept.message());
      continue;
    }
    const auto dirty = volume["dirty_bytes"].get<uint64_t>();
    const std::string text = fmt::format(
        "\"{}\" has left the file with {} of dirty data; `dormouse reload` drains and removes it",
        name, format_size(dirty));
    dirty > 0 ? report.problem("volume", text) : CheckReport::warning("volume", text);
  }
}

// Tries only the settings that the running node has not already proved, and leaves the node's disks
// alone.
void check_edits(Runtime& runtime, const Config& config, const RunningNode& running,
                 CheckReport& report) {
  const Settings& in_force = running.in_force.settings;
  const auto edited = [&](const char* key) {
    return in_force.contains(key) && in_force.at(key) != config.settings.at(key);
  };
  check_addresses(runtime, config, without_ports_of(config, in_force), report);
  if (edited("node.run_dir")) report.confirm("run_dir", check_run_dir(config), config.run_dir);
  if (edited("cache.device") && !config.pair.volatile_cache &&
      !is_same_file(in_force.at("cache.device"), config.cache_device)) {
    report.problem("cache",
                   fmt::format("cache.device is no longer {}; put that back, or run `dormouse "
                               "drain`, stop the node and run `dormouse format`",
                               in_force.at("cache.device")));
  } else if (edited("cache.memory")) {
    check_cache(config, open_device(config.cache_device, Locking::none), report);
  }
  check_volume_edits(runtime, config, running, report);
  Config in_effect = running.in_force;
  in_effect.pair.paired = running.status["topology"] != "single";
  if (const auto waiting = settings_needing_restart(in_effect, config); !waiting.empty())
    CheckReport::warning("restart", fmt::format("needed for {}", fmt::join(waiting, ", ")));
}

}  // namespace

Status check_running_node(Runtime& runtime, const Config& config, CheckReport& report) {
  TRY_ASSIGN(const RunningNode running, ask_running_node(runtime, config));
  list_problems(running.status, report);
  check_edits(runtime, config, running, report);
  return {};
}

}  // namespace dormouse
