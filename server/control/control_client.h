#pragma once

#include <nlohmann/json_fwd.hpp>

#include "proto/admin.pb.h"
#include "server/config/config.h"

namespace dormouse {

// Sends one request to a running node and returns its answer, showing progress if standard error
// is a terminal. Fault::not_serving if the node is not running.
Result<std::string> ask_node(Runtime& runtime, const Config& config, const admin::Request& request);
Result<nlohmann::json> ask_status(Runtime& runtime, const Config& config);
// Empty for a node that runs an older release, as it does half way through an upgrade.
nlohmann::json problems_in(const nlohmann::json& status);

// One line on a terminal, with the time left. Silent elsewhere.
class ProgressLine {
 public:
  explicit ProgressLine(Runtime& runtime) : runtime_(runtime) {}
  ~ProgressLine();
  void show(const std::string& activity, uint64_t bytes_left);

 private:
  Runtime& runtime_;
  uint64_t most_left_ = 0;
  Instant most_left_at_;
  bool shown_ = false;
};

// "3 min 20 s".
std::string format_duration(double seconds);

}  // namespace dormouse
