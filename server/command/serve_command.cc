#include <netdb.h>
#include <netinet/in.h>
#include <sys/socket.h>

#include <csignal>
#include <thread>

#include "server/command/commands.h"
#include "server/process/installation.h"
#include "server/tls/server_credentials.h"

namespace dormouse {
namespace {

// What listening on an endpoint still lacks. Either may come by itself, as the host starts.
enum class Missing { nothing, name, address };

// Returns the error number, or 0.
int try_to_listen(const addrinfo& address, bool even_if_absent) {
  const Descriptor trial(socket(address.ai_family, SOCK_STREAM | SOCK_CLOEXEC, 0));
  if (!trial.valid()) return errno;
  const int off = 0;
  const int on = 1;
  setsockopt(trial.get(), SOL_SOCKET, SO_REUSEADDR, &on, sizeof on);
  if (address.ai_family == AF_INET6)
    setsockopt(trial.get(), IPPROTO_IPV6, IPV6_V6ONLY, &off, sizeof off);
  if (even_if_absent) setsockopt(trial.get(), IPPROTO_IP, IP_FREEBIND, &on, sizeof on);
  const bool listens =
      bind(trial.get(), address.ai_addr, address.ai_addrlen) == 0 && listen(trial.get(), 1) == 0;
  return listens ? 0 : errno;
}

// Fails for what waiting will not mend, such as a port in use.
Result<Missing> probe_endpoint(const char* key, const Endpoint& endpoint) {
  const addrinfo hints{.ai_flags = AI_PASSIVE | AI_NUMERICSERV, .ai_socktype = SOCK_STREAM};
  addrinfo* first = nullptr;
  if (getaddrinfo(endpoint.host.empty() ? nullptr : endpoint.host.c_str(),
                  std::to_string(endpoint.port).c_str(), &hints, &first) != 0)
    return Missing::name;
  const std::unique_ptr<addrinfo, void (*)(addrinfo*)> owner(first, freeaddrinfo);
  const std::string failure = fmt::format("{}: cannot listen on {}", key, endpoint.text());
  Result<Missing> outcome = system_failure(EAFNOSUPPORT, failure);
  bool present = false;
  for (const addrinfo* address = first; address != nullptr; address = address->ai_next) {
    const int error = try_to_listen(*address, true);
    if (error == EAFNOSUPPORT) continue;
    if (error != 0) return system_failure(error, failure);
    present = present || try_to_listen(*address, false) == 0;
    outcome = present ? Missing::nothing : Missing::address;
  }
  return outcome;
}

std::string describe_missing(Missing missing, const Endpoint& endpoint) {
  return missing == Missing::name ? fmt::format("the name {} does not resolve", endpoint.host)
                                  : fmt::format("the host has no address {}", endpoint.host);
}

Status check_endpoint(const char* key, const Endpoint& endpoint) {
  TRY_ASSIGN(const Missing missing, probe_endpoint(key, endpoint));
  if (missing == Missing::nothing) return {};
  return fail(Fault::io, "{}: {}, so the node would wait for it; bring it up, or correct {}", key,
              describe_missing(missing, endpoint), key);
}

// Returns once the name resolves. The node can listen on an address that is not up yet.
Status await_name(const char* key, const Endpoint& endpoint) {
  for (Missing told = Missing::nothing;; std::this_thread::sleep_for(500ms)) {
    TRY_ASSIGN(const Missing missing, probe_endpoint(key, endpoint));
    if (missing != Missing::nothing && std::exchange(told, missing) != missing)
      fmt::print(stderr, "dormouse: waiting for {}: {}\n", key,
                 describe_missing(missing, endpoint));
    if (missing != Missing::name) return {};
  }
}

Status check_credentials(const Config& config) {
  if (!config.tls_psk.empty())
    return ServerCredentials::from_psk_file(config.tls_psk).status().within("node.tls_psk");
  if (config.tls_certificates.empty()) return {};
  return ServerCredentials::from_certificates(config.tls_certificates)
      .status()
      .within("node.tls_certificates");
}

}  // namespace

Status check_access(const Config& config) {
  TRY(check_credentials(config));
  TRY(check_endpoint("node.listen", config.listen));
  return config.http ? check_endpoint("node.http", *config.http) : Status();
}

Status serve_command(const Config& config) {
  // It stays pending, across the exec, until the node can reload.
  sigset_t hangup;
  sigemptyset(&hangup);
  sigaddset(&hangup, SIGHUP);
  pthread_sigmask(SIG_BLOCK, &hangup, nullptr);

  // nbdkit would only find these out after the node had opened its devices. Errors come before any
  // wait.
  TRY(check_credentials(config));
  TRY(probe_endpoint("node.listen", config.listen));
  if (config.http) TRY(probe_endpoint("node.http", *config.http));
  TRY(await_name("node.listen", config.listen));
  if (config.http) TRY(await_name("node.http", *config.http));

  // The plugin takes over what nbdkit sends to the system log, and puts it in the node's own.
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
