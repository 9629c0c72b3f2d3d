#pragma once

#include <array>

#include "cache/base/problem.h"
#include "server/config/config.h"

namespace dormouse {

inline constexpr std::array kKeysThatReloadApplies{"volume.mode", "volume.read_only",
                                                   "volume.size"};

// Fails if a volume.size of `wanted_bytes` would shrink the volume, which no reload or start does.
Status check_size_is_kept(const std::string& volume, uint64_t size_bytes, uint64_t wanted_bytes);
// The settings of `fresh` that a reload cannot put in force, named for a sentence.
std::vector<std::string> settings_needing_restart(const Config& running, const Config& fresh);

// Knows where a running node's configuration file, and the files that it names, have come apart
// from what is in force. Thread-safe.
class ConfigWatch {
 public:
  // What the latest reload could not put in force. Returns a clause that says so, or nothing.
  std::string note_pending(const std::vector<std::string>& settings);
  // `file_at_fault` unless something else failed too, such as reading the TLS keys.
  void note_reload(const Config& running, const Status& outcome, bool file_at_fault);
  // Reads the files again. One thread at a time.
  Problems look(const Config& running);

 private:
  struct FailedReload {
    Status error;
    bool file_was_edited = false;  // so undoing the edit leaves nothing to reload
  };

  Shared<std::string> pending_;
  Shared<FailedReload> failed_reload_;
  std::string last_file_error_;
};

}  // namespace dormouse
