#include "server/check/pair_checks.h"

#include <sys/resource.h>
#include <unistd.h>

#include "server/node/etcd_certificates.h"
#include "server/node/node.h"

namespace dormouse {
namespace {

Result<std::string> check_peer(Runtime& runtime, const Config& config) {
  TRY_ASSIGN(const Credentials credentials, read_credentials(config));
  if (credentials.secret.size() < 16)
    CheckReport::warning("secret",
                         "it is short enough to guess; use `head -c 32 /dev/urandom | base64`");
  const Instant deadline = runtime.now() + 3s;
  auto channel = make_tcp_network(runtime)->dial(config.pair.peer, deadline);
  if (!channel.ok())
    return fail(Fault::io, "{}; start the peer, and check pair.peer and the firewall",
                channel.status().message());
  TRY(greet_as_dialer(runtime, **channel, credentials, deadline));
  return config.pair.peer.text() + " knows the secret";
}

Status try_etcd(const EtcdSettings& settings) {
  // No pair uses this key, but a user's permissions cover it just as they cover the pairs' keys.
  const std::string key = "/dormouse/pairs/check";
  TRY_ASSIGN(const auto client, make_etcd_client(settings, 3s));
  TRY(client->get(key));
  return client->check_writable(key);
}

void check_etcd(const Config& config, CheckReport& report) {
  if (config.etcd.endpoints.empty())
    CheckReport::warning("etcd",
                         "none, so every failover needs `dormouse promote --force`; set pair.etcd");
  for (const Problem& problem : etcd_certificate_problems(config.etcd, std::time(nullptr)))
    report.problem("etcd", problem.message);
  const int problems_before = report.problem_count();
  for (const EtcdUrl& url : config.etcd.endpoints) {
    EtcdSettings one = config.etcd;
    one.endpoints = {url};
    const Status usable = try_etcd(one);
    report.add("etcd", usable.ok() ? Result<std::string>(url.text()) : usable,
               "check pair.etcd, its certificates and its user, and that etcd runs");
  }
  // Only a client of all the endpoints can tell whether they belong to one cluster.
  if (config.etcd.endpoints.size() > 1 && report.problem_count() == problems_before)
    report.confirm("etcd", try_etcd(config.etcd), "the endpoints are of one cluster");
}

void check_rdma(Runtime& runtime, const Config& config, CheckReport& report) {
  if (config.pair.transport == TransportChoice::tcp) return;
  Status usable = make_verbs_provider(runtime)->available();
  rlimit locked{};
  getrlimit(RLIMIT_MEMLOCK, &locked);
  if (usable.ok() && geteuid() != 0 &&
      locked.rlim_cur < ring_bytes_for(config.memory_bytes) + 5 * MiB)
    usable = fail(Fault::io, "`ulimit -l` is too low for the write ring");
  if (usable.ok())
    return CheckReport::ok(
        "RDMA", "there is a device; `dormouse status` shows whether the path to the peer works");
  if (config.pair.transport == TransportChoice::rdma)
    return report.add("RDMA", usable, "correct that, or set pair.transport = \"auto\"");
  CheckReport::warning("RDMA", usable.message() + "; TCP will be used");
}

}  // namespace

void check_pair(Runtime& runtime, const Config& config, CheckReport& report) {
  report.add("peer", check_peer(runtime, config));
  check_etcd(config, report);
  check_rdma(runtime, config, report);
}

}  // namespace dormouse
