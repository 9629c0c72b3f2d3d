#include "replication/session/health_report.h"

namespace dormouse {

peer::HealthReport make_health_report(const PairContext& context, const Problems& own) {
  peer::HealthReport health_report;
  for (const Problem& problem : own) {
    peer::HealthReport::Problem& entry = *health_report.add_problems();
    entry.set_kind(problem.kind);
    entry.set_message(problem.message);
    entry.set_volume(problem.volume);
  }
  if (!context.settings_to_match) return health_report;
  for (const auto& [name, value] : context.settings_to_match()) {
    peer::HealthReport::Setting& entry = *health_report.add_settings();
    entry.set_name(name);
    entry.set_value(value);
  }
  return health_report;
}

Problems problems_in(const peer::HealthReport& theirs, const std::string& peer_name,
                     const PairContext& context) {
  Problems found;
  for (const peer::HealthReport::Problem& entry : theirs.problems()) {
    found.push_back({"peer-" + entry.kind(),
                     fmt::format("on node \"{}\": {}", peer_name, entry.message()),
                     entry.volume()});
  }
  if (!context.settings_to_match) return found;
  const std::map<std::string, std::string> ours = context.settings_to_match();
  for (const peer::HealthReport::Setting& entry : theirs.settings()) {
    const auto own = ours.find(entry.name());
    if (own == ours.end() || own->second == entry.value()) continue;
    found.push_back({"settings-differ",
                     fmt::format(R"(nodes "{}" and "{}" differ in {} ({} and {}), so a failover )"
                                 "would change it; make their configurations agree",
                                 context.settings.node_name, peer_name, entry.name(), own->second,
                                 entry.value())});
  }
  return found;
}

}  // namespace dormouse
