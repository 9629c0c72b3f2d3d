#include <csignal>

#include "server/check/access.h"
#include "server/command/commands.h"
#include "server/process/installation.h"

namespace dormouse {

Status serve_command(const Config& config) {
  // A SIGHUP that comes early stays pending, across the exec, until the node is able to reload.
  sigset_t hangup;
  sigemptyset(&hangup);
  sigaddset(&hangup, SIGHUP);
  pthread_sigmask(SIG_BLOCK, &hangup, nullptr);

  // nbdkit would find these errors only after the node had opened its devices.
  TRY(await_access(config));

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

  if (const std::string warning = config.access_warning(); !warning.empty())
    fmt::print(stderr, "dormouse: warning: {}\n", warning);
  return replace_process(arguments).within("is the nbdkit package installed?");
}

}  // namespace dormouse
