// `dormouse drill` disturbs a pair while a load runs against it, and reports how long requests
// stalled and whether any answered write was lost. A scratch drill inflicts faults on a pair made
// for the purpose. A live drill only switches a real pair over and back. Call these functions from
// the main thread, before any other thread exists.
#pragma once

#include "server/config/config.h"
#include "server/drill/verifying_load.h"

namespace dormouse {

struct DrillOptions {
  bool json = false;
  // For a scratch pair.
  std::vector<std::string> scenarios;  // empty for all
  uint64_t rounds = 1;
  std::string directory;  // kept afterwards, if given
  bool shared_disk = false;
  // For a live pair.
  std::string scratch_volume;
  RelayOptions relay;  // its URIs may be left to the drill
};

struct DrillResult {
  std::string scenario;
  VerifyingLoad::Tally tally;
  Duration time_to_redundancy{};  // from when the fault was undone
  Status failure;
};

// Runs `disturb` under a verifying load, then `await_redundancy`.
DrillResult run_scenario(Runtime& runtime, const std::string& name, const RelayOptions& relay,
                         bool writes, const std::function<Status()>& disturb,
                         const std::function<Status()>& await_redundancy);
// Prints the results, and fails if any scenario failed. `state` says how a live pair was left.
Status report_drill(const std::vector<DrillResult>& results, bool as_json,
                    const std::string& state = {});

Status drill_scratch_pair(Runtime& runtime, const DrillOptions& options);
Status drill_live_pair(Runtime& runtime, const Config& config, const DrillOptions& options);

}  // namespace dormouse
