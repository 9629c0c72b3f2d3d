// The configuration in a form that can be compared, so that a reload can say which keys have
// changed. Settings are plain values, which any thread may use.
#pragma once

#include <map>
#include <string>
#include <vector>

namespace dormouse {

// Maps "section.key" to a text that is good only for comparing. Section records every key that it
// is asked for, so a new key is compared without further work.
using Settings = std::map<std::string, std::string>;

// Returns the keys that both have, with different values.
inline std::vector<std::string> changed_keys(const Settings& before, const Settings& after) {
  std::vector<std::string> keys;
  for (const auto& [key, value] : before) {
    if (const auto other = after.find(key); other != after.end() && other->second != value)
      keys.push_back(key);
  }
  return keys;
}

}  // namespace dormouse
