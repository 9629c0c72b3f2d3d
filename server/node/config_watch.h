// Reports where a running node's configuration file, and the files that it names, differ from what
// is in force. An operator then learns of a bad edit before the next start fails. Any thread may
// call, except where noted.
#pragma once

#include <array>

#include "cache/base/problem.h"
#include "server/config/config.h"

namespace dormouse {

inline constexpr std::array kKeysThatReloadApplies{"volume.mode", "volume.read_only",
                                                   "volume.size"};

// Fails if a volume.size of `wanted_bytes` would shrink the volume, which no reload or start does.
Status check_size_is_kept(const std::string& volume, uint64_t size_bytes, uint64_t wanted_bytes);
// Returns the settings of `fresh` that a reload cannot put in force, worded for use in a sentence.
std::vector<std::string> settings_needing_restart(const Config& running, const Config& fresh);

class ConfigWatch {
 public:
  // Records what the latest reload could not put in force. Returns a clause that says so, or an
  // empty string.
  std::string note_pending(const std::vector<std::string>& settings);
  // Records a reload's outcome. `file_at_fault` is false if something besides the file failed, such
  // as reading the TLS keys.
  void note_reload(const Config& running, const Status& outcome, bool file_at_fault);
  // Reads the files again. Only one thread at a time may call this.
  Problems find_problems(const Config& running);

 private:
  struct FailedReload {
    Status error;
    bool file_was_edited = false;  // if so, undoing the edit clears the problem
  };

  Shared<std::string> pending_;
  Shared<FailedReload> failed_reload_;
  std::string last_file_error_;
};

}  // namespace dormouse
