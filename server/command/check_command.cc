// Tries everything that a node will need, and changes nothing.
#include <sys/resource.h>
#include <unistd.h>

#include <nlohmann/json.hpp>

#include "server/command/commands.h"
#include "server/command/control_client.h"
#include "server/node/node.h"

namespace dormouse {
namespace {

class Checker {
 public:
  Checker(Runtime& runtime, const Config& config) : runtime_(runtime), config_(config) {}

  Status run() {
    say("ok", "configuration", config_.path);
    report("nbdkit", run_command({"nbdkit", "--version"}, 10s), "install the nbdkit package");
    if (auto status = ask_status(runtime_, config_); status.ok()) {
      check_running(*status);
    } else {
      const Status access = check_access(config_);
      report("listen", access.ok() ? Result<std::string>(config_.listen.text()) : access);
      report("cache", check_cache());
      DiskOpener disks(runtime_);
      for (const VolumeConfig& volume : config_.volumes)
        report("volume", check_volume(disks, volume));
    }
    if (const std::string warning = config_.access_warning(); !warning.empty())
      say("warning", "access", warning);
    if (config_.pair.paired) {
      report("peer", check_peer());
      check_etcd();
      check_rdma();
    }
    return problems_ == 0
               ? Status()
               : fail(Fault::refused, "problems found: {}; each is marked above, with its remedy",
                      problems_);
  }

 private:
  static void say(const char* verdict, const char* subject, const std::string& text) {
    fmt::print("{:<9}{:<15}{}\n", verdict, subject, text);
  }

  void report(const char* subject, Result<std::string> outcome, const std::string& remedy = {}) {
    if (outcome.ok()) return say("ok", subject, *outcome);
    ++problems_;
    say("PROBLEM", subject, outcome.status().message() + (remedy.empty() ? "" : "; " + remedy));
  }

  // It holds the devices, and knows more of them than we could find out.
  void check_running(const nlohmann::json& status) {
    const auto summary = status["summary"].get<std::string>();
    const bool well = status["health"] == "safe" || status["health"] == "single";
    report("node", well ? Result<std::string>("running. " + summary) : Status(Fault::io, summary),
           "see `dormouse status`");
    for (const nlohmann::json& volume : status["volumes"]) {
      const nlohmann::json& problem = volume["disk"]["power_problem"];
      say(problem.is_null() ? "ok" : "warning", "power",
          fmt::format(
              "\"{}\": {}", volume["name"].get<std::string>(),
              (problem.is_null() ? volume["disk"]["power_control"] : problem).get<std::string>()));
    }
  }

  Result<std::string> check_cache() const {
    auto device = open_cache_device(config_);
    if (!device.ok() && !may_be_created(config_.cache_device)) return device.status();
    std::vector<Repair> unused;
    Result<Root> root = device.ok() ? read_root(**device, unused) : device.status();
    if (!root.ok() && !root.status().is(Fault::invalid)) return root.status();
    const uint64_t size =
        config_.format.size_bytes != 0 ? config_.format.size_bytes : kDefaultCacheFileBytes;
    TRY_ASSIGN(const Geometry geometry,
               root.ok() ? root->geometry
                         : plan_cache(device.ok() ? (*device)->info()
                                                  : DeviceInfo{config_.cache_device, "", size},
                                      config_.format));
    TRY(check_memory(config_, geometry));
    if (!root.ok() && !config_.pair.volatile_cache)
      say("warning", "cache", root.status().message());
    return fmt::format("{}; the node will use up to {} of memory",
                       format_size(geometry.total_bytes()),
                       format_size(predict_memory(config_, geometry)));
  }

  Result<std::string> check_volume(DiskOpener& disks, const VolumeConfig& volume) const {
    TRY_ASSIGN(const VolumeSetup setup, disks.open(volume, config_.disk_locking()));
    TRY(check_volume_limits(volume.name, setup.device->info()));
    const Status power = setup.spindle->test_driver();
    if (!power.ok() && setup.spindle->controlled())
      return power.within(fmt::format("\"{}\": check volume.power", volume.name));
    if (!power.ok())
      say("warning", "power",
          fmt::format(
              "\"{}\" will never sleep: {}; set volume.power.standby_command if you have a way",
              volume.name, power.message()));
    return fmt::format("\"{}\", {}, power control: {}", volume.name,
                       format_size(setup.device->info().size_bytes),
                       setup.spindle->report().driver);
  }

  Result<std::string> check_peer() const {
    TRY_ASSIGN(const Credentials credentials, read_credentials(config_));
    if (credentials.secret.size() < 16)
      say("warning", "secret",
          "it is short enough to guess; use `head -c 32 /dev/urandom | base64`");
    const Instant deadline = runtime_.now() + 3s;
    auto channel = make_tcp_network(runtime_)->dial(config_.pair.peer, deadline);
    if (!channel.ok())
      return fail(Fault::io, "{}; start the peer, and check pair.peer and the firewall",
                  channel.status().message());
    TRY(greet_as_dialer(runtime_, **channel, credentials, deadline));
    return config_.pair.peer.text() + " knows the secret";
  }

  void check_etcd() {
    if (config_.etcd.endpoints.empty())
      say("warning", "etcd",
          "none, so every failover needs `dormouse promote --force`; set pair.etcd");
    for (const std::string& url : config_.etcd.endpoints) {
      Config one = config_;
      one.etcd.endpoints = {url};
      auto arbiter = make_arbiter(one);
      const Status read = arbiter.ok() ? (*arbiter)->read(0).status() : arbiter.status();
      report("etcd", read.ok() ? Result<std::string>(url) : read,
             "start it, and check pair.etcd and its certificates");
    }
  }

  void check_rdma() {
    if (config_.pair.transport == TransportChoice::tcp) return;
    Status usable = make_verbs_provider(runtime_)->available();
    rlimit locked{};
    getrlimit(RLIMIT_MEMLOCK, &locked);
    if (usable.ok() && geteuid() != 0 &&
        locked.rlim_cur < ring_bytes_for(config_.memory_bytes) + 2 * MiB)
      usable = fail(Fault::io, "`ulimit -l` is too low for the write ring");
    if (usable.ok())
      return say("ok", "RDMA",
                 "there is a device; `dormouse status` shows whether the path to the peer works");
    if (config_.pair.transport == TransportChoice::rdma)
      return report("RDMA", usable, "mend that, or set pair.transport = \"auto\"");
    say("warning", "RDMA", usable.message() + "; TCP will be used");
  }

  Runtime& runtime_;
  const Config& config_;
  int problems_ = 0;
};

}  // namespace

Status check_command(Runtime& runtime, const Config& config) {
  return Checker(runtime, config).run();
}

}  // namespace dormouse
