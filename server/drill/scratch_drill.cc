// Faults inflicted on a pair made for the purpose.
#include <fmt/format.h>

#include <filesystem>
#include <nlohmann/json.hpp>

#include "server/control/control_client.h"
#include "server/drill/drill.h"
#include "server/process/stop_signal.h"
#include "server/scratch/scratch_pair.h"
#include "server/storage/storage.h"

namespace dormouse {
namespace {

namespace fs = std::filesystem;

// Each scenario returns once its fault has had its effect and has been undone.
class Scenarios {
 public:
  Scenarios(Runtime& runtime, ScratchPair& pair, size_t active)
      : runtime_(runtime), pair_(pair), active_(active), standby_(1 - active) {}

  using Scenario = Status (Scenarios::*)();
  static std::vector<std::pair<std::string, Scenario>> all() {
    return {{"kill-active", &Scenarios::kill_active},
            {"kill-standby", &Scenarios::kill_standby},
            {"pause", &Scenarios::pause},
            {"cut-connection", &Scenarios::cut_link},
            {"lose-etcd", &Scenarios::lose_etcd},
            {"switchover", &Scenarios::switchover},
            {"lose-power", &Scenarios::lose_power},
            {"replace-node", &Scenarios::replace_node}};
  }

 private:
  Status kill_active() { return kill_and_restart(active_); }
  Status kill_standby() { return kill_and_restart(standby_); }

  Status pause() {
    pair_.member(active_).process->signal(SIGSTOP);
    Status taken_over = await_alone({standby_});
    pair_.member(active_).process->signal(SIGCONT);
    return taken_over;
  }

  Status cut_link() {
    pair_.set_link_cut(true);
    Status decided = await_alone({active_, standby_});
    pair_.set_link_cut(false);
    return decided;
  }

  Status lose_etcd() {
    pair_.stop_etcd();
    runtime_.sleep(2s);
    TRY_ASSIGN(const nlohmann::json status, ask_status(runtime_, pair_.member(active_).config));
    TRY(pair_.start_etcd());
    return status["role"] == "active" && status["peer"]["state"] == "in-sync"
               ? Status()
               : fail(Fault::io, "losing etcd disturbed the pair");
  }

  Status switchover() {
    admin::Request request;
    request.mutable_switchover();
    return ask_node(runtime_, pair_.member(active_).config, request).status();
  }

  // Both nodes lose their memory. Unlike in a real power cut, whatever they had written to their
  // files survives, flushed or not.
  Status lose_power() {
    for (const size_t node : {0U, 1U}) pair_.member(node).process->signal(SIGSTOP);
    for (const size_t node : {0U, 1U}) kill(node, true);
    TRY(pair_.start_node(standby_));
    return pair_.start_node(active_);
  }

  Status replace_node() {
    kill(active_, true);
    TRY(await_alone({standby_}));
    const Config& config = pair_.member(active_).config;
    fs::remove(config.cache_device);
    if (!config.pair.shared_disks) {
      const std::string& disk = config.volumes[0].backing;
      const uint64_t size = fs::file_size(disk);
      fs::resize_file(disk, 0);
      fs::resize_file(disk, size);
    }
    TRY(format_storage(runtime_, config));
    return pair_.start_node(active_);
  }

  void kill(size_t node, bool with_memory) {
    pair_.member(node).process.reset();
    if (with_memory) fs::remove_all(pair_.member(node).config.run_dir);
  }

  Status kill_and_restart(size_t node) {
    kill(node, false);
    TRY(await_alone({1 - node}));
    return pair_.start_node(node);
  }

  Status await_alone(const std::vector<size_t>& candidates) {
    for (const Instant deadline = runtime_.now() + 30s; runtime_.now() < deadline;
         runtime_.sleep(20ms)) {
      for (const size_t node : candidates) {
        TRY_ASSIGN(const nlohmann::json status, ask_status(runtime_, pair_.member(node).config));
        if (status["role"] != "active" || status["peer"]["state"] != "absent") continue;
        runtime_.sleep(200ms);  // so that there is something to resync
        return {};
      }
    }
    return fail(Fault::timeout, "no node went on alone");
  }

  Runtime& runtime_;
  ScratchPair& pair_;
  const size_t active_;
  const size_t standby_;
};

Result<std::vector<DrillResult>> run_all(Runtime& runtime, const DrillOptions& options,
                                         const std::string& directory) {
  auto chosen = Scenarios::all();
  std::vector<std::string> names;
  names.reserve(chosen.size());
  for (const auto& scenario : chosen) names.push_back(scenario.first);
  for (const std::string& name : options.scenarios) {
    if (std::count(names.begin(), names.end(), name) == 0)
      return fail(Fault::invalid, "there is no scenario \"{}\"; there are {}", name,
                  fmt::join(names, ", "));
  }
  if (!options.scenarios.empty()) {
    std::erase_if(chosen, [&](const auto& scenario) {
      return std::count(options.scenarios.begin(), options.scenarios.end(), scenario.first) == 0;
    });
  }

  StopSignal stop;
  TRY_ASSIGN(const auto pair, ScratchPair::start(runtime, {.directory = directory,
                                                           .volume_bytes = 64 * MiB,
                                                           .cache_bytes = 128 * MiB,
                                                           .shared_disk = options.shared_disk,
                                                           .cuttable = true}));
  if (!pair->has_etcd())
    return fail(Fault::invalid, "a drill needs etcd; install the package etcd-server");
  const RelayOptions relay{.uris = {pair->member(0).uri(), pair->member(1).uri()},
                           .wait_limit = 30s};
  std::vector<DrillResult> results;
  for (uint64_t step = 0; step < options.rounds * chosen.size(); ++step) {
    if (stop.wait()) return fail(Fault::refused, "interrupted");
    const auto& scenario = chosen[step % chosen.size()];
    TRY_ASSIGN(const size_t active, pair->await_in_sync());
    results.push_back(run_scenario(
        runtime, scenario.first, relay, true,
        [&] { return (Scenarios(runtime, *pair, active).*scenario.second)(); },
        [&] { return pair->await_in_sync().status(); }));
    if (!results.back().failure.ok()) return results;
  }
  admin::Request request;
  request.mutable_verify();
  TRY_ASSIGN(const size_t active, pair->await_in_sync());
  results.back().failure = ask_node(runtime, pair->member(active).config, request).status();
  return results;
}

}  // namespace

Status drill_scratch_pair(Runtime& runtime, const DrillOptions& options) {
  std::string directory = options.directory;
  if (directory.empty()) {
    TRY_ASSIGN(directory, make_scratch_directory(fs::temp_directory_path(), "dormouse-drill"));
  }
  Result<std::vector<DrillResult>> results = run_all(runtime, options, directory);
  Status verdict = results.ok() ? report_drill(*results, options.json) : results.status();
  const bool worth_keeping = !verdict.ok() && fs::exists(directory + "/a.log");
  if (options.directory.empty() && !worth_keeping) fs::remove_all(directory);
  return worth_keeping
             ? fail(verdict.fault(), "{}; the logs are in {}", verdict.message(), directory)
             : verdict;
}

}  // namespace dormouse
