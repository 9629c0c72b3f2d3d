// Finds a running node when its configuration file no longer leads to its control socket. The
// functions read /proc and change nothing. Any thread may call them.
#pragma once

#include "server/config/config.h"

namespace dormouse {

struct FoundNode {
  // The run_dir is the running node's. If there is a `file_error`, the rest is incomplete and is
  // good only for ask_node().
  Config config;
  Status file_error;
};

// Finds the node that runs from the file at `path`, though the file has a mistake, is gone, or has
// had node.name or node.run_dir changed. Warns of any of these. Fails only if the file has a
// mistake and gives no hint of where the node is.
Result<FoundNode> find_node(Runtime& runtime, const std::string& path);

// Returns the run directory of a node that was started from `config.path`, if that directory is not
// `config.run_dir`.
std::optional<std::string> find_other_run_dir(Runtime& runtime, const Config& config);

}  // namespace dormouse
