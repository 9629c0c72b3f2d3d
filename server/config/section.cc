#include "server/config/section.h"

#include <fmt/format.h>

#include <sstream>

#include "cache/device/device.h"

namespace dormouse {

Section::~Section() {
  if (table_ == nullptr || !reading_.first_unknown_key.ok()) return;
  for (const auto& [key, node] : *table_) {
    if (std::find(asked_.begin(), asked_.end(), key.str()) != asked_.end()) continue;
    reading_.first_unknown_key =
        error_at(&node, key.str(),
                 fmt::format("unknown key; did you mean \"{}\"?", nearest(key.str(), asked_)));
    return;
  }
}

std::string Section::full(std::string_view key) const {
  return name_.empty() ? std::string(key) : fmt::format("{}.{}", name_, key);
}

Status Section::error_at(const toml::node* node, std::string_view key,
                         const std::string& why) const {
  const std::string line = node != nullptr && node->source().begin.line > 0
                               ? fmt::format(", line {}", node->source().begin.line)
                               : "";
  return fail(Fault::invalid, "{}{}: {}: {}", reading_.file.string(), line, full(key), why);
}

void Section::refuse(const std::string& key, const std::string& why) {
  const toml::node* node = table_ != nullptr ? table_->get(key) : nullptr;
  if (reading_.first_error.ok())
    reading_.first_error = error_at(node != nullptr ? node : table_, key, why);
}

const toml::node* Section::ask(const std::string& key) {
  asked_.push_back(key);
  return table_ != nullptr ? table_->get(key) : nullptr;
}

const toml::node* Section::take(const std::string& key) {
  const toml::node* node = ask(key);
  reading_.keys.push_back(full(key));
  std::ostringstream written;
  written << toml::node_view(node);
  record(key, written.str());
  return node;
}

Section Section::section(const std::string& key) {
  const toml::node* node = ask(key);
  if (node != nullptr && !node->is_table())
    refuse(key, fmt::format("must be a table, written [{}]", full(key)));
  return {reading_, settings_, node != nullptr ? node->as_table() : nullptr, full(key)};
}

void Section::each(const std::string& key, const std::function<void(Section&)>& read) {
  const toml::node* node = ask(key);
  if (node == nullptr || !node->is_array_of_tables())
    return refuse(key, fmt::format("at least one [[{}]] is required, in double brackets", key));
  for (const toml::node& element : *node->as_array()) {
    Settings own;
    Section entry(reading_, own, element.as_table(), full(key));
    read(entry);
  }
}

void Section::require(const std::string& key) {
  if (!has(key)) refuse(key, "is required");
}

std::optional<std::string> Section::scalar(const std::string& key) {
  const toml::node* node = take(key);
  if (node == nullptr) return std::nullopt;
  if (node->is_string()) return node->as_string()->get();
  if (node->is_integer()) return std::to_string(node->as_integer()->get());
  if (node->is_floating_point()) return fmt::format("{:f}", node->as_floating_point()->get());
  if (node->is_boolean()) return node->as_boolean()->get() ? "true" : "false";
  refuse(key, "must be a single value");
  return std::nullopt;
}

void Section::text(const std::string& key, std::string& out) {
  const std::optional<std::string> value = scalar(key);
  if (!value) return record(key, out);
  const auto control = [](char letter) { return static_cast<unsigned char>(letter) < 0x20; };
  if (value->empty() || std::any_of(value->begin(), value->end(), control))
    return refuse(key, "must not be empty or hold control characters");
  out = *value;
  record(key, out);
}

std::string Section::absolute(const std::string& path) const {
  return (reading_.file.parent_path() / path).lexically_normal().string();
}

void Section::path(const std::string& key, std::string& out) {
  text(key, out);
  if (!out.empty()) out = absolute(out);
  record(key, out);
}

std::string Section::resolve_device(std::string location) const {
  if (!is_nbd_uri(location)) return absolute(location);
  constexpr std::string_view kSocket = "socket=";
  const size_t socket = location.find(kSocket);
  if (socket == std::string::npos) return location;
  const size_t value = socket + kSocket.size();
  if (location[value] != '/' && location[value] != '%')
    location.insert(value, reading_.file.parent_path().string() + "/");
  return location;
}

void Section::device(const std::string& key, std::string& out) {
  text(key, out);
  if (!out.empty()) out = resolve_device(out);
  record(key, out);
}

void Section::device_or_uris(const std::string& key, std::string& out,
                             std::vector<std::string>& uris) {
  if (table_ == nullptr || !table_->at_path(key).is_array()) return device(key, out);
  list(key, uris);
  if (uris.empty() || !std::all_of(uris.begin(), uris.end(), is_nbd_uri))
    return refuse(key, "a list must hold NBD URIs, one for each node below");
  for (std::string& uri : uris) uri = resolve_device(uri);
  out = uris[0];
}

void Section::list(const std::string& key, std::vector<std::string>& out) {
  const toml::node* node = take(key);
  if (node == nullptr) return;
  if (node->is_string()) return out.push_back(node->as_string()->get());
  const toml::array* array = node->as_array();
  if (array == nullptr || (!array->empty() && !array->is_homogeneous<std::string>()))
    return refuse(key, "must be a list of strings");
  for (const toml::node& element : *array) out.push_back(element.as_string()->get());
}

void Section::command(const std::string& key, Command& out) {
  list(key, out);
  if (out.empty()) return;
  if (out[0].empty() || (!table_->get(key)->is_array() && out[0].find(' ') != std::string::npos)) {
    return refuse(
        key, R"(no shell is used, so give the words one by one, as in ["program", "argument"])");
  }
  if (out[0].find('/') != std::string::npos) out[0] = absolute(out[0]);
}

void Section::flag(const std::string& key, bool& out) {
  choice<bool>(key, out,
               {{"true", true},
                {"false", false},
                {"yes", true},
                {"no", false},
                {"on", true},
                {"off", false}});
}

void Section::number(const std::string& key, double& out) {
  const std::optional<std::string> value = scalar(key);
  if (!value) return record(key, fmt::to_string(out));
  char* rest = nullptr;
  out = std::strtod(value->c_str(), &rest);
  if (value->empty() || *rest != '\0' || !(out >= 0 && out < 1e15)) {
    out = 0;
    refuse(key, fmt::format("\"{}\" is not a number of 0 or more", *value));
  }
  record(key, fmt::to_string(out));
}

void Section::count(const std::string& key, uint64_t& out, uint64_t least, uint64_t most) {
  auto value = static_cast<double>(out);
  number(key, value);
  out = static_cast<uint64_t>(value);
  if (static_cast<double>(out) != value || out < least || out > most)
    refuse(key, fmt::format("must be a whole number from {} to {}", least, most));
}

void Section::size(const std::string& key, uint64_t& out, uint64_t least) {
  const std::optional<std::string> value = scalar(key);
  if (!value) return record(key, fmt::to_string(out));
  Result<uint64_t> bytes = parse_size(*value);
  if (!bytes.ok()) return refuse(key, bytes.status().message());
  if (*bytes < least)
    return refuse(key, fmt::format("is {}, and must be at least {}", format_size(*bytes),
                                   format_size(least)));
  out = *bytes;
  record(key, fmt::to_string(out));
}

void Section::duration(const std::string& key, Duration& out, Duration least) {
  const std::optional<std::string> value = scalar(key);
  if (!value) return record(key, fmt::to_string(out.count()));
  Result<Duration> parsed = parse_duration(*value);
  if (!parsed.ok()) return refuse(key, parsed.status().message());
  if (*parsed < least || *parsed > 24h * 3650)
    return refuse(key, fmt::format("must be from {} s to 3650 days", seconds(least)));
  out = *parsed;
  record(key, fmt::to_string(out.count()));
}

bool Section::endpoint(const std::string& key, Endpoint& out) {
  const std::optional<std::string> value = scalar(key);
  record(key, out.text());
  if (!value) return false;
  Result<Endpoint> parsed = parse_endpoint(*value, out.port);
  if (parsed.ok())
    out = *parsed;
  else
    refuse(key, parsed.status().message());
  record(key, out.text());
  return parsed.ok();
}

std::optional<size_t> Section::choose(const std::string& key,
                                      const std::vector<std::string>& words) {
  const std::optional<std::string> value = scalar(key);
  if (!value) return std::nullopt;
  for (size_t i = 0; i < words.size(); ++i) {
    if (normalize_keyword(words[i]) == normalize_keyword(*value)) return i;
  }
  refuse(key, fmt::format(R"("{}" is not one of {}; did you mean "{}"?)", *value,
                          fmt::join(words, ", "), nearest(*value, words)));
  return std::nullopt;
}

}  // namespace dormouse
