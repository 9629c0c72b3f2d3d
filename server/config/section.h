// Typed access to the tables of the TOML file, for config.cc. Errors are collected in a Reading
// rather than returned, so that the code for a table is a plain list of its keys. One thread reads
// a file.
#pragma once

#include <toml++/toml.h>

#include <algorithm>
#include <filesystem>

#include "cache/base/posix.h"
#include "server/config/settings.h"
#include "server/config/values.h"

namespace dormouse {

// What reading one file has found so far.
struct Reading {
  std::filesystem::path file;
  Status first_error;
  Status first_unknown_key;  // reported first: it often explains a missing one
  std::vector<std::string> keys;
};

// One table of the configuration. Each getter leaves `out` alone if its key is absent, and records
// an error if the value is bad. Destruction records any key that nobody asked for.
class Section {
 public:
  Section(Reading& reading, Settings& settings, const toml::table* table, std::string name)
      : reading_(reading), settings_(settings), table_(table), name_(std::move(name)) {}
  ~Section();
  Section(const Section&) = delete;
  Section& operator=(const Section&) = delete;

  bool present() const { return table_ != nullptr; }
  Section section(const std::string& key);
  // Calls `read` for each [[key]] table. Each such table gets Settings of its own.
  void each(const std::string& key, const std::function<void(Section&)>& read);
  const Settings& settings() const { return settings_; }
  // A key is first recorded in the Settings as it is written. This call replaces that with the
  // value's meaning, so that another spelling, or a default that is written out, does not count as
  // a change.
  void record(const std::string& key, std::string value) {
    settings_[full(key)] = std::move(value);
  }

  bool has(const std::string& key) const { return table_ != nullptr && table_->contains(key); }
  bool says(const std::string& key, std::string_view word) const {
    return table_ != nullptr && (*table_)[key] == word;
  }
  void require(const std::string& key);
  void text(const std::string& key, std::string& out);
  void path(const std::string& key, std::string& out);
  // Reads a path or an NBD URI.
  void device(const std::string& key, std::string& out);
  // Reads what device() does, or else a list of NBD URIs, of which `out` gets the first.
  void device_or_uris(const std::string& key, std::string& out, std::vector<std::string>& uris);
  void list(const std::string& key, std::vector<std::string>& out);
  void command(const std::string& key, Command& out);
  void flag(const std::string& key, bool& out);
  void count(const std::string& key, uint64_t& out, uint64_t least, uint64_t most);
  void number(const std::string& key, double& out);
  void size(const std::string& key, uint64_t& out, uint64_t least);
  void duration(const std::string& key, Duration& out, Duration least);
  bool endpoint(const std::string& key, Endpoint& out);

  template <class T>
  void choice(const std::string& key, T& out,
              const std::vector<std::pair<std::string, T>>& choices) {
    std::vector<std::string> words;
    words.reserve(choices.size());
    for (const auto& entry : choices) words.push_back(entry.first);
    if (const auto index = choose(key, words)) out = choices[*index].second;
    const auto chosen = std::ranges::find(choices, out, &std::pair<std::string, T>::second);
    if (chosen != choices.end()) record(key, chosen->first);
  }
  // This form is for values that have a name_of().
  template <class T, size_t kCount>
  void choice(const std::string& key, T& out, const std::array<T, kCount>& values) {
    std::vector<std::string> words;
    words.reserve(kCount);
    for (const T value : values) words.emplace_back(name_of(value));
    if (const auto index = choose(key, words)) out = values.at(*index);
    record(key, name_of(out));
  }

  // Records an error about the key, unless the file already has an error.
  void refuse(const std::string& key, const std::string& why);
  std::string absolute(const std::string& path) const;

 private:
  // Notes that the key is a known one, and returns its node, or null if it is absent.
  const toml::node* ask(const std::string& key);
  // Like ask(), but for a key that has a value rather than a table. It also lists and records the
  // key.
  const toml::node* take(const std::string& key);
  // Returns a string, or a number as it would be typed.
  std::optional<std::string> scalar(const std::string& key);
  std::optional<size_t> choose(const std::string& key, const std::vector<std::string>& words);
  std::string resolve_device(std::string location) const;
  std::string full(std::string_view key) const;
  Status error_at(const toml::node* node, std::string_view key, const std::string& why) const;

  Reading& reading_;
  Settings& settings_;
  const toml::table* const table_;
  const std::string name_;
  std::vector<std::string> asked_;
};

}  // namespace dormouse
