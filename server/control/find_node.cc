#include "server/control/find_node.h"

#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <filesystem>
#include <sstream>

namespace dormouse {
namespace {

namespace fs = std::filesystem;

// Processes come and go, so nothing that fails here is an error.
std::vector<fs::path> entries_of(const fs::path& directory) {
  std::vector<fs::path> entries;
  std::error_code error;
  for (fs::directory_iterator at(directory, error), end; !error && at != end; at.increment(error))
    entries.push_back(at->path());
  return entries;
}

// The process must belong to the caller or to the file's owner. Otherwise any user could pose as
// the node and be believed by root.
bool has_trusted_owner(const fs::path& process, const std::string& config_path) {
  struct stat owner {};
  struct stat file {};
  return stat(process.c_str(), &owner) == 0 &&
         (owner.st_uid == geteuid() ||
          (stat(config_path.c_str(), &file) == 0 && owner.st_uid == file.st_uid));
}

// Returns the arguments that may name a node's configuration file, or none for another process.
std::vector<std::string> possible_config_paths(const fs::path& process) {
  Result<std::string> name = read_file(process / "comm");
  const bool is_nbdkit = name.ok() && trimmed(*name) == "nbdkit";
  if (!is_nbdkit && (!name.ok() || trimmed(*name) != "dormouse")) return {};
  Result<std::string> arguments = read_file(process / "cmdline");
  std::istringstream text(arguments.ok() ? *arguments : "");
  std::vector<std::string> words;
  for (std::string word; std::getline(text, word, '\0');) {
    for (const std::string_view prefix : {"config=", "--config=", "-c"}) {
      if (word.starts_with(prefix)) word.erase(0, prefix.size());
    }
    words.push_back(word);
  }
  if (is_nbdkit) return words;
  // With the built-in server, the node is `dormouse serve` itself.
  if (words.size() < 2 || words[1] != "serve") return {};
  return words.size() == 2 ? std::vector<std::string>{kDefaultConfigPath} : words;
}

bool was_started_from(const fs::path& process, const std::string& config_path) {
  return std::ranges::any_of(possible_config_paths(process), [&](const std::string& word) {
    std::error_code error;
    const fs::path wanted = fs::weakly_canonical(config_path, error);
    return !error && fs::weakly_canonical(process / "cwd" / word, error) == wanted;
  });
}

// A node holds its write ring open, and the ring is in the same directory as the control socket.
std::optional<std::string> run_dir_of(const fs::path& process) {
  for (const fs::path& descriptor : entries_of(process / "fd")) {
    std::error_code error;
    const fs::path file = fs::read_symlink(descriptor, error);
    // For a process in a container, the same path may name a different file here.
    if (file.filename() == "ring" && fs::equivalent(file, descriptor, error))
      return file.parent_path();
  }
  return std::nullopt;
}

}  // namespace

std::optional<std::string> find_other_run_dir(Runtime& runtime, const Config& config) {
  if (!config.run_dir.empty() && dial_unix(runtime, config.control_socket()).ok())
    return std::nullopt;
  for (const fs::path& process : entries_of("/proc")) {
    if (!was_started_from(process, config.path) || !has_trusted_owner(process, config.path))
      continue;
    std::error_code error;
    if (auto found = run_dir_of(process); found && !fs::equivalent(*found, config.run_dir, error))
      return found;
  }
  return std::nullopt;
}

Result<FoundNode> find_node(Runtime& runtime, const std::string& path) {
  Result<Config> loaded = load_config(path);
  FoundNode found{loaded.ok() ? std::move(*loaded) : salvage_config(path), loaded.status()};
  const std::optional<std::string> elsewhere = find_other_run_dir(runtime, found.config);
  if (elsewhere) found.config.run_dir = *elsewhere;
  if (found.config.run_dir.empty()) return found.file_error;
  if (!found.file_error.ok()) {
    runtime.warn("{}; the node cannot start until that is corrected", found.file_error.message());
  } else if (elsewhere) {
    runtime.warn("node.name or node.run_dir has changed in {}, and the node still runs in {}", path,
                 *elsewhere);
  }
  return found;
}

}  // namespace dormouse
