#include "server/check/check.h"

#include "server/check/access.h"
#include "server/check/pair_checks.h"
#include "server/check/running_node.h"
#include "server/check/start_checks.h"
#include "server/check/storage_checks.h"

namespace dormouse {
namespace {

void check_programs(const Config& config, CheckReport& report) {
  const auto check = [&](const std::string& key, const Command& command) {
    if (const Status found = check_program(command).within(key); !found.ok())
      report.problem("program", found.message());
  };
  check("node.on_promote", config.on_promote);
  check("node.on_demote", config.on_demote);
  check("pair.fence_command", config.fence_command);
  for (const VolumeConfig& volume : config.volumes) {
    const auto key = [&](const char* name) {
      return fmt::format("volume.power.{}_command of \"{}\"", name, volume.name);
    };
    check(key("standby"), volume.commands.standby);
    check(key("wake"), volume.commands.wake);
    check(key("state"), volume.commands.state);
  }
}

}  // namespace

Status check_command(Runtime& runtime, const Config& config) {
  CheckReport report;
  CheckReport::ok("configuration", config.path);
  if (config.server == ServerChoice::nbdkit)
    report.add("nbdkit", run_command({"nbdkit", "--version"}, 10s), "install the nbdkit package");
  const Status asked = check_running_node(runtime, config, report);
  if (asked.is(Fault::not_serving)) {
    check_addresses(runtime, config, config, report);
    report.confirm("run_dir", check_run_dir(config), config.run_dir);
    check_storage(runtime, config, report);
  } else if (!asked.ok()) {
    report.problem("node", asked.message());
  }
  check_programs(config, report);
  if (const std::string warning = config.access_warning(); !warning.empty())
    CheckReport::warning("access", warning);
  if (config.pair.paired) check_pair(runtime, config, report);
  if (report.problem_count() == 0) return {};
  return fail(Fault::refused, "problems found: {}; each is marked above, with its remedy",
              report.problem_count());
}

}  // namespace dormouse
