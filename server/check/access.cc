#include "server/check/access.h"

#include <thread>

#include "server/check/start_checks.h"
#include "server/process/listening.h"
#include "server/tls/server_credentials.h"

namespace dormouse {
namespace {

// What the host lacks for listening on an endpoint. A name or an address may still appear while the
// host starts up.
enum class Missing { nothing, name, address };

// Fails for what waiting will not cure, such as a port that is in use.
Result<Missing> probe_endpoint(const char* key, const Endpoint& endpoint) {
  Result<Listeners> trial = listen_on(endpoint);
  if (trial.status().is(Fault::timeout)) return Missing::name;
  TRY(trial.status().within(key));
  return trial->addresses.all_absent() ? Missing::address : Missing::nothing;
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

// Returns once the name resolves. It does not wait for the address, since the node can listen on an
// address that is not up yet.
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

Status check_access(const Config& config) {
  TRY(check_credentials(config));
  TRY(check_endpoint("node.listen", config.listen));
  return config.http ? check_endpoint("node.http", *config.http) : Status();
}

}  // namespace

Status await_access(const Config& config) {
  // Every error is found before any wait begins.
  TRY(check_credentials(config));
  TRY(probe_endpoint("node.listen", config.listen));
  if (config.http) TRY(probe_endpoint("node.http", *config.http));
  TRY(await_name("node.listen", config.listen));
  if (config.http) TRY(await_name("node.http", *config.http));
  return {};
}

void check_addresses(Runtime& runtime, const Config& config, const Config& trial,
                     CheckReport& report) {
  Status outcome = check_access(trial);
  if (outcome.ok()) outcome = check_addresses_are_distinct(config);
  report.confirm("listen", outcome, config.listen.text());
  if (!trial.pair.paired) return;
  const Status listening =
      make_tcp_network(runtime)->listen(trial.pair.listen).status().within("pair.listen");
  if (listening.ok()) return;
  report.problem("listen", listening.message() + (listening.is(Fault::timeout)
                                                      ? "; the node would wait for that address"
                                                      : "; free that port, or choose another"));
}

}  // namespace dormouse
