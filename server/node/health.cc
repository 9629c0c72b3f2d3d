#include "server/node/health.h"

#include <algorithm>

namespace dormouse {
namespace {

using Impact = Problem::Impact;

Impact impact_here(const Problem& problem) {
  return problem.kind.starts_with("peer-") ? Impact::risk : problem.impact;
}

bool is_one_of(std::string_view kind, std::initializer_list<std::string_view> kinds) {
  return std::ranges::find(kinds, kind) != kinds.end();
}

// Orders problems that have the same impact. The most urgent goes in the summary.
int urgency(const Problem& problem) {
  std::string_view kind = problem.kind;
  // These messages name the command that ends the outage.
  if (kind == "not-serving" || kind == "rolled-back") return 3;
  const bool of_peer = kind.starts_with("peer-");
  if (of_peer) kind.remove_prefix(std::string_view("peer-").size());
  // These do no harm until the next start, or for days.
  if (is_one_of(kind,
                {"restart-needed", "reload-failed", "config-invalid", "certificate-expiring"}))
    return of_peer ? 0 : 1;
  return 2;
}

Problem as_shown(Problem problem) {
  problem.impact = impact_here(problem);
  // The message may include a hook's or a server's output, with its line breaks.
  const auto control = [](char letter) { return static_cast<unsigned char>(letter) < 0x20; };
  std::ranges::replace_if(problem.message, control, ' ');
  const std::string quoted = '"' + problem.volume + '"';
  if (!problem.volume.empty() && problem.message.find(quoted) == std::string::npos)
    problem.message = fmt::format("volume {}: {}", quoted, problem.message);
  return problem;
}

// Returns advice for a message that does not itself name a command.
const char* next_step(const Problem& problem) {
  if (problem.kind == "peer-syncing" || problem.message.find('`') != std::string::npos) return "";
  if (problem.kind.starts_with("peer-") &&
      !is_one_of(problem.kind, {"peer-absent", "peer-unreachable"}))
    return " Run `dormouse status` on the peer.";
  if (problem.kind.starts_with("disk-") || problem.kind.starts_with("cache-"))
    return " Look at the device, and at `dmesg`.";
  return " Run `dormouse check`.";
}

Health health_of(Role role, const Problems& worst_first) {
  if (!worst_first.empty() && worst_first.front().impact == Impact::damage) return Health::damaged;
  if (role == Role::waiting) return Health::waiting;
  if (!worst_first.empty()) return Health::at_risk;
  return role == Role::single ? Health::single : Health::safe;
}

std::string summary_of(Health health, const Problems& worst_first, uint64_t dirty_bytes) {
  if (health == Health::safe) return "SAFE: every write is on both nodes.";
  if (health == Health::single)
    return fmt::format("SAFE on this one node; {} is on its cache alone.",
                       format_size(dirty_bytes));
  const Problem& worst = worst_first.front();
  const char* headline = health == Health::damaged        ? "DAMAGED"
                         : health == Health::waiting      ? "NOT SERVING"
                         : worst.impact == Impact::outage ? "OUTAGE"
                                                          : "AT RISK";
  const size_t others = worst_first.size() - 1;
  return fmt::format(
      "{}: {}.{}{}", headline, worst.message, next_step(worst),
      others == 0 ? "" : fmt::format(" ({} more problem{})", others, others == 1 ? "" : "s"));
}

}  // namespace

const char* name_of(Health health) {
  constexpr std::array kNames{"safe", "single", "at-risk", "waiting", "damaged"};
  return kNames.at(static_cast<size_t>(health));
}

const char* name_of(VolumeState state) {
  constexpr std::array kNames{"online", "degraded", "offline"};
  return kNames.at(static_cast<size_t>(state));
}

const char* name_of(Impact impact) {
  constexpr std::array kNames{"risk", "outage", "damage"};
  return kNames.at(static_cast<size_t>(impact));
}

Verdict judge(const PairStatus& status, uint64_t dirty_bytes) {
  Problems problems;
  std::ranges::transform(status.problems, std::back_inserter(problems), as_shown);
  // A node that waits must never pass for one that is merely at risk, whatever it lists.
  const auto stops_service = [](const Problem& problem) { return problem.impact != Impact::risk; };
  if (status.role == Role::waiting && std::ranges::none_of(problems, stops_service))
    problems.push_back(as_shown({"not-serving", status.reason, "", Impact::outage}));
  std::ranges::stable_sort(problems, std::greater(), [](const Problem& problem) {
    return std::pair(problem.impact, urgency(problem));
  });
  const Health health = health_of(status.role, problems);
  std::string summary = summary_of(health, problems, dirty_bytes);
  return {health, std::move(summary), std::move(problems)};
}

VolumeState state_of_volume(const PairStatus& status, std::string_view volume) {
  // A standby takes no clients in any case, so demoting it takes nothing away.
  if (status.role == Role::waiting || (status.demoted && status.role != Role::standby))
    return VolumeState::offline;
  VolumeState state = VolumeState::online;
  for (const Problem& problem : status.problems) {
    const Impact impact = impact_here(problem);
    if (problem.volume == volume && impact == Impact::outage) return VolumeState::offline;
    // An outage or damage of the whole node, such as a stalled cache, touches every volume.
    if (problem.volume == volume || (problem.volume.empty() && impact != Impact::risk))
      state = VolumeState::degraded;
  }
  return state;
}

}  // namespace dormouse
