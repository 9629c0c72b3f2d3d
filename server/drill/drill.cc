#include "server/drill/drill.h"

#include <nlohmann/json.hpp>

namespace dormouse {
namespace {
constexpr Duration kLoadBeforeAndAfter = 300ms;
}

DrillResult run_scenario(Runtime& runtime, const std::string& name, const RelayOptions& relay,
                         bool writes, const std::function<Status()>& disturb,
                         const std::function<Status()>& await_redundancy) {
  DrillResult result{.scenario = name};
  auto load = VerifyingLoad::start(runtime, relay, writes);
  result.failure = load.status();
  if (!load.ok()) return result;
  // The random delay makes the rounds hit the nodes' timers at every phase.
  runtime.sleep(kLoadBeforeAndAfter + Duration(runtime.random() % 100'000'000));
  result.failure = disturb();
  const Instant undone = runtime.now();
  if (result.failure.ok()) result.failure = await_redundancy();
  result.time_to_redundancy = runtime.now() - undone;
  runtime.sleep(kLoadBeforeAndAfter);

  const VerifyingLoad::Tally& tally = result.tally = (*load)->finish();
  if (tally.writes_lost > 0) {
    result.failure = fail(Fault::corrupt, "{} acknowledged writes were lost", tally.writes_lost);
  } else if (tally.errors > 0 && result.failure.ok()) {
    result.failure =
        tally.failure.ok() ? fail(Fault::io, "{} requests failed", tally.errors) : tally.failure;
  }
  return result;
}

Status report_drill(const std::vector<DrillResult>& results, bool as_json,
                    const std::string& state) {
  Status verdict;
  nlohmann::ordered_json rows = nlohmann::ordered_json::array();
  std::string table = fmt::format("{:<16}{:>9}{:>17}{:>13}{:>20}\n", "scenario", "stall",
                                  "writes verified", "writes lost", "back to redundancy");
  for (const auto& [scenario, tally, time_to_redundancy, failure] : results) {
    if (verdict.ok()) verdict = failure.within("the drill failed: " + scenario);
    rows.push_back({{"scenario", scenario},
                    {"passed", failure.ok()},
                    {"stall_seconds", seconds(tally.longest_stall)},
                    {"writes_verified", tally.writes_verified},
                    {"writes_lost", tally.writes_lost},
                    {"redundancy_seconds", seconds(time_to_redundancy)},
                    {"failure", failure.message()}});
    table += fmt::format("{:<16}{:>7.2f} s{:>17}{:>13}{:>18.2f} s  {}\n", scenario,
                         seconds(tally.longest_stall), tally.writes_verified, tally.writes_lost,
                         seconds(time_to_redundancy), failure.ok() ? "passed" : "FAILED");
  }
  nlohmann::ordered_json document{{"passed", verdict.ok()}, {"scenarios", rows}};
  if (!state.empty()) document["state"] = state;
  // After a failure the caller puts the state in the error message instead.
  if (!state.empty() && verdict.ok()) table += state + "\n";
  fmt::print("{}", as_json ? document.dump(2) + "\n" : table);
  return verdict;
}

}  // namespace dormouse
