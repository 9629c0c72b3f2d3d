#include <unistd.h>

#include "server/command/commands.h"
#include "server/command/installation.h"

namespace dormouse {

// nbdkit would only find these out after the node had opened its devices.
Status check_access(const Config& config) {
  if (!config.tls_psk.empty()) TRY(read_file(config.tls_psk).status().within("node.tls_psk"));
  if (!config.tls_certificates.empty())
    TRY(read_file(config.tls_certificates + "/ca-cert.pem")
            .status()
            .within("node.tls_certificates"));
  const auto runtime = make_system_runtime({});
  const auto network = make_tcp_network(*runtime);
  TRY(network->listen(config.listen).status().within("node.listen"));
  return config.http ? network->listen(*config.http).status().within("node.http") : Status();
}

Status serve_command(const Config& config) {
  TRY(check_access(config));
  Command arguments{"nbdkit",    "--foreground",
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
