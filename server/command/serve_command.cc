#include "server/builtin/builtin.h"
#include "server/check/access.h"
#include "server/command/commands.h"
#include "server/frontend/process.h"
#include "server/process/installation.h"

namespace dormouse {
namespace {

Status become_nbdkit(const Config& config) {
  // The plugin intercepts what nbdkit sends to the system log, and writes it to the node's own log.
  Command arguments{"nbdkit",    "--foreground",
                    "--log",     "syslog",
                    "--ipaddr",  config.listen.host,
                    "--port",    std::to_string(config.listen.port),
                    "--threads", std::to_string(config.threads)};
  arguments.emplace_back(config.uses_tls() ? "--tls=require" : "--tls=off");
  if (!config.tls_psk.empty()) arguments.push_back("--tls-psk=" + config.tls_psk);
  if (!config.tls_certificates.empty()) {
    arguments.insert(arguments.end(),
                     {"--tls-certificates=" + config.tls_certificates, "--tls-verify-peer"});
  }
  arguments.insert(arguments.end(), {plugin_location(), "config=" + config.path});

  return replace_process(arguments).within("is the nbdkit package installed?");
}

}  // namespace

Status serve_command(const Config& config) {
  // A SIGHUP that comes early stays pending, even across an exec, until the node is able to reload.
  defer_hangup();
  // The server would find these errors only after the node had opened its devices.
  TRY(await_access(config));
  if (const std::string warning = config.access_warning(); !warning.empty())
    fmt::print(stderr, "dormouse: warning: {}\n", warning);
  return config.server == ServerChoice::builtin ? serve_builtin(config) : become_nbdkit(config);
}

}  // namespace dormouse
