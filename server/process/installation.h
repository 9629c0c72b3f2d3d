// Finds the running `dormouse` program and its plugin, in a build tree or after installation. Any
// thread may call these functions.
#pragma once

#include <filesystem>

#include "cache/base/result.h"

namespace dormouse {

inline std::string own_executable() {
  return std::filesystem::read_symlink("/proc/self/exe").string();
}

// Returns the plugin's path, or else its bare name, which nbdkit looks up in its own directory.
inline std::string plugin_location() {
  const std::filesystem::path prefix =
      std::filesystem::path(own_executable()).parent_path().parent_path();
  for (const char* directory : {DORMOUSE_PLUGIN_DIR, "lib"}) {
    const std::filesystem::path candidate = prefix / directory / "nbdkit-dormouse-plugin.so";
    if (std::filesystem::exists(candidate)) return candidate.string();
  }
  return "dormouse";
}

}  // namespace dormouse
