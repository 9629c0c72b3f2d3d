#include "server/process/repeat_filter.h"

#include <algorithm>
#include <cctype>

namespace dormouse {
namespace {

constexpr Duration kShortestLull = 2s;
// A warning that has not been seen for this long is shown in full again.
constexpr Duration kForgetAfter = 2min;
constexpr size_t kMaxKeptBytes = 1024;

bool is_digit(char letter) { return std::isdigit(static_cast<unsigned char>(letter)) != 0; }
bool is_hex_digit(char letter) { return std::isxdigit(static_cast<unsigned char>(letter)) != 0; }

// Hashes the warning with its numbers left out. Quoted text is kept, because names are quoted, and
// "disk1" failing is not the same event as "disk2" failing.
size_t pattern_of(std::string_view warning) {
  std::string pattern;
  bool quoted = false;
  for (auto at = warning.begin(); at != warning.end();) {
    if (quoted || !is_hex_digit(*at)) {
      quoted ^= *at == '"';
      pattern += *at++;
      continue;
    }
    const auto end = std::find_if(at, warning.end(),
                                  [](char next) { return !is_hex_digit(next) && next != '.'; });
    pattern += std::any_of(at, end, is_digit) ? std::string_view("#") : std::string_view(at, end);
    at = end;
  }
  return std::hash<std::string>()(pattern);
}

}  // namespace

RepeatFilter::Lines RepeatFilter::admit(const std::string& warning, Instant now) {
  Lines lines;
  const size_t pattern = pattern_of(warning);
  if (by_pattern_.size() == kMaxWarnings && !by_pattern_.contains(pattern)) {
    const auto quietest = std::ranges::min_element(
        by_pattern_, {}, [](const auto& entry) { return entry.second.last_seen; });
    take_count(quietest->second, lines);
    by_pattern_.erase(quietest);
  }
  Repeats& repeats = by_pattern_[pattern];
  const Duration gap = now - repeats.last_seen;
  if (repeats.held > 0 && now >= repeats.count_due) take_count(repeats, lines);
  if (gap > kForgetAfter) repeats.shown = 0;
  repeats.last_seen = now;
  if (repeats.shown < kRepeatsShown) {
    ++repeats.shown;
    lines.push_back(warning);
    return lines;
  }
  if (repeats.held++ == 0) repeats.first_held = now;
  repeats.latest.assign(warning, 0, kMaxKeptBytes);
  // A flood has ended after a lull of three times its own interval, so that the warnings of a slow
  // retry loop are counted together too.
  repeats.count_due =
      std::min(repeats.first_held + kCountInterval, now + std::max(kShortestLull, 3 * gap));
  return lines;
}

RepeatFilter::Lines RepeatFilter::take_counts(Instant now) {
  Lines lines;
  for (auto& [pattern, repeats] : by_pattern_) {
    if (now >= repeats.count_due) take_count(repeats, lines);
  }
  return lines;
}

bool RepeatFilter::holds_counts() const {
  return std::ranges::any_of(by_pattern_, [](const auto& entry) { return entry.second.held > 0; });
}

void RepeatFilter::take_count(Repeats& repeats, Lines& lines) {
  const uint64_t held = std::exchange(repeats.held, 0);
  if (held == 1) lines.push_back(repeats.latest);
  if (held > 1) {
    lines.push_back(fmt::format("{} (the last of {} like it in {:.1f} s)", repeats.latest, held,
                                seconds(repeats.last_seen - repeats.first_held)));
  }
}

}  // namespace dormouse
