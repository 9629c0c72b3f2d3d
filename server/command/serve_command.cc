#include <unistd.h>

#include "server/command/commands.h"
#include "server/command/installation.h"

namespace dormouse {
namespace {

// nbdkit would only find out after the node had opened its devices.
Status check_port_is_free(const Config& config) {
  const auto runtime = make_system_runtime({});
  return make_tcp_network(*runtime)->listen(config.listen).status().within("node.listen");
}

}  // namespace

Status serve_command(const Config& config) {
  Command arguments{"nbdkit",    "--foreground",
                    "--ipaddr",  config.listen.host,
                    "--port",    std::to_string(config.listen.port),
                    "--threads", std::to_string(config.threads)};
  arguments.emplace_back(config.uses_tls() ? "--tls=require" : "--tls=off");
  if (!config.tls_psk.empty()) {
    TRY(read_file(config.tls_psk).status().within("node.tls_psk"));
    arguments.push_back("--tls-psk=" + config.tls_psk);
  }
  if (!config.tls_certificates.empty()) {
    TRY(read_file(config.tls_certificates + "/ca-cert.pem")
            .status()
            .within("node.tls_certificates"));
    arguments.insert(arguments.end(),
                     {"--tls-certificates=" + config.tls_certificates, "--tls-verify-peer"});
  }
  arguments.insert(arguments.end(), {plugin_location(), "config=" + config.path});

  TRY(check_port_is_free(config));
  if (config.open_to_all()) {
    fmt::print(stderr,
               "dormouse: warning: anyone who can reach {} can read and write every volume; set "
               "node.allow, node.tls_psk or node.tls_certificates\n",
               config.listen.text());
  }
  return replace_process(arguments).within("is the nbdkit package installed?");
}

}  // namespace dormouse
