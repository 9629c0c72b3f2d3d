#pragma once

#include <map>
#include <string>
#include <vector>

namespace dormouse {

// Values by "section.key", as text that is good only for comparing. The reader records every key
// that it asks for, so a new key is compared without anybody having to remember it.
using Settings = std::map<std::string, std::string>;

// The keys that both have, with different values.
inline std::vector<std::string> changed_keys(const Settings& before, const Settings& after) {
  std::vector<std::string> keys;
  for (const auto& [key, value] : before) {
    if (const auto other = after.find(key); other != after.end() && other->second != value)
      keys.push_back(key);
  }
  return keys;
}

}  // namespace dormouse
