#include "server/config/values.h"

#include <algorithm>
#include <charconv>
#include <cmath>
#include <map>
#include <numeric>

#include "cache/base/posix.h"

namespace dormouse {
namespace {

// Returns the number multiplied by the factor of its unit.
std::optional<double> parse_quantity(std::string_view input,
                                     const std::map<std::string, double>& units) {
  const std::string text = trimmed(input);
  double number = 0;
  const auto [rest, error] =
      std::from_chars(text.data(), text.data() + text.size(), number, std::chars_format::fixed);
  const std::string unit_text = trimmed(rest);
  const auto unit = units.find(normalize_keyword(unit_text));
  if (error != std::errc() || unit == units.end() || unit->first.size() != unit_text.size())
    return std::nullopt;
  const double value = number * unit->second;
  return value >= 0 && value < 0x1p62 ? std::optional(value) : std::nullopt;
}

size_t edit_distance(const std::string& a, const std::string& b) {
  std::vector<size_t> row(b.size() + 1);
  std::iota(row.begin(), row.end(), 0);
  for (const char letter : a) {
    size_t diagonal = row[0]++;
    for (size_t j = 0; j < b.size(); ++j) {
      const size_t best =
          std::min({row[j] + 1, row[j + 1] + 1, diagonal + (letter == b[j] ? 0 : 1)});
      diagonal = std::exchange(row[j + 1], best);
    }
  }
  return row.back();
}

}  // namespace

Result<uint64_t> parse_size(std::string_view text) {
  std::map<std::string, double> units{{"", 1}, {"b", 1}, {"bytes", 1}};
  int power = 0;
  for (const std::string prefix : {"k", "m", "g", "t"}) {
    ++power;
    units[prefix] = units[prefix + "i"] = units[prefix + "ib"] = std::pow(1024.0, power);
    units[prefix + "b"] = std::pow(1000.0, power);
  }
  if (const auto bytes = parse_quantity(text, units))
    return static_cast<uint64_t>(std::llround(*bytes));
  return fail(Fault::invalid, R"("{}" is not a size, such as "512MiB" or "1.5GiB")", text);
}

Result<Duration> parse_duration(std::string_view text) {
  std::map<std::string, double> units{{"", 1e9}, {"ms", 1e6}, {"sec", 1e9}, {"min", 60e9}};
  for (const auto& [name, nanoseconds] : std::map<std::string, double>{
           {"second", 1e9}, {"minute", 60e9}, {"hour", 3600e9}, {"day", 86400e9}}) {
    units[name.substr(0, 1)] = units[name] = units[name + "s"] = nanoseconds;
  }
  if (const auto nanoseconds = parse_quantity(text, units))
    return Duration(std::llround(*nanoseconds));
  return fail(Fault::invalid, R"("{}" is not a duration, such as "500ms", "10s" or "24h")", text);
}

std::string format_duration(double seconds) {
  const auto whole = static_cast<uint64_t>(std::min(seconds, 1e12));
  if (whole < 60) return fmt::format("{} s", whole);
  if (whole < 3600) return fmt::format("{} min {} s", whole / 60, whole % 60);
  return fmt::format("{} h {} min", whole / 3600, whole / 60 % 60);
}

Result<Endpoint> parse_endpoint(std::string_view input, uint16_t default_port) {
  const std::string text = trimmed(input);
  const Status bad =
      fail(Fault::invalid, R"("{}" is not an address, such as "192.0.2.1:{}" or "[::1]:{}")", text,
           default_port, default_port);
  std::string host = text;
  std::string port = std::to_string(default_port);
  if (text.starts_with('[')) {
    const size_t close = text.find(']');
    if (close == std::string::npos || (close + 1 < text.size() && text[close + 1] != ':'))
      return bad;
    host = text.substr(1, close - 1);
    if (close + 1 < text.size()) port = text.substr(close + 2);
  } else if (text.find_first_not_of("0123456789") == std::string::npos) {
    host = "127.0.0.1";
    port = text;
  } else if (std::count(text.begin(), text.end(), ':') == 1) {
    host = text.substr(0, text.find(':'));
    port = text.substr(text.find(':') + 1);
  }
  Endpoint endpoint{host};
  const auto [rest, error] = std::from_chars(port.data(), port.data() + port.size(), endpoint.port);
  if (error != std::errc() || *rest != '\0' || endpoint.port == 0 || host.empty() ||
      host.find_first_of(" /") != std::string::npos)
    return bad;
  return endpoint;
}

bool is_loopback(const std::string& host) {
  return host == "localhost" || host == "::1" || host.starts_with("127.");
}

std::string normalize_keyword(std::string_view text) {
  std::string word;
  for (const char letter : text) {
    if (letter != '-' && letter != '_' && letter != ' ')
      word += static_cast<char>(std::tolower(static_cast<unsigned char>(letter)));
  }
  return word;
}

std::string nearest(std::string_view word, const std::vector<std::string>& candidates) {
  const std::string wanted = normalize_keyword(word.substr(0, 64));
  return *std::min_element(candidates.begin(), candidates.end(),
                           [&](const std::string& a, const std::string& b) {
                             return edit_distance(wanted, normalize_keyword(a)) <
                                    edit_distance(wanted, normalize_keyword(b));
                           });
}

}  // namespace dormouse
