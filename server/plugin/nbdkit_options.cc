#include "server/plugin/nbdkit_options.h"

#include <algorithm>
#include <filesystem>
#include <fstream>
#include <vector>

namespace dormouse {

NbdkitOptions NbdkitOptions::of_this_process() {
  std::vector<std::string> words;
  std::ifstream command_line("/proc/self/cmdline");
  for (std::string word; std::getline(command_line, word, '\0');) words.push_back(word);

  // Returns the last value given as "--name=VALUE", "--name VALUE", "-nVALUE" or "-n VALUE".
  const auto value_of = [&](std::initializer_list<std::string> names) {
    std::string value;
    for (size_t i = 1; i < words.size(); ++i) {
      for (const std::string& name : names) {
        const std::string joined = name.starts_with("--") ? name + "=" : name;
        if (words[i] == name && i + 1 < words.size()) {
          value = words[i + 1];
        } else if (words[i].starts_with(joined)) {
          value = words[i].substr(joined.size());
        }
      }
    }
    return value;
  };
  const auto path_of = [&](const char* name) {
    const std::string path = value_of({name});
    return path.empty() ? path : std::filesystem::absolute(path).string();
  };

  NbdkitOptions options;
  const uint64_t threads = std::strtoull(value_of({"--threads", "-t"}).c_str(), nullptr, 0);
  if (threads != 0) options.workers = threads == 1 ? 0 : threads;
  options.address = value_of({"--ipaddr", "--ip-addr", "-i"});
  if (value_of({"--tls"}) != "off") {
    options.tls_psk = path_of("--tls-psk");
    if (options.tls_psk.empty()) options.tls_certificates = path_of("--tls-certificates");
  }
  options.exit_with_parent = std::count(words.begin(), words.end(), "--exit-with-parent") != 0;
  return options;
}

}  // namespace dormouse
