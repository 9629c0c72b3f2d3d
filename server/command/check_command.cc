// Tries everything that a node will need, and changes nothing.
#include <fmt/format.h>
#include <sys/resource.h>
#include <unistd.h>

#include <filesystem>
#include <nlohmann/json.hpp>

#include "server/command/commands.h"
#include "server/command/start_checks.h"
#include "server/control/control_client.h"
#include "server/control/find_node.h"
#include "server/node/etcd_certificates.h"
#include "server/node/status.h"

namespace dormouse {
namespace {

using nlohmann::json;

bool is_same_file(const std::string& one, const std::string& other) {
  std::error_code error;
  return one == other || std::filesystem::equivalent(one, other, error);
}

// The node that runs from this file, or from the one of which it is an edited copy.
struct RunningNode {
  json status;
  Config in_force;  // only `path`, the `settings`, and the volumes' names and `settings`
};

// Fault::not_serving if there is none.
Result<RunningNode> ask_running_node(Runtime& runtime, const Config& config) {
  Config place = config;
  place.run_dir = find_other_run_dir(runtime, config).value_or(config.run_dir);
  TRY_ASSIGN(json status, ask_status(runtime, place));
  admin::Request request;
  request.mutable_settings();
  Result<std::string> answer = ask_node(runtime, place, request);
  // An older release does not tell, and is taken to run what the file says.
  const json told = json::parse(answer.ok() ? *answer : settings_text(config));
  Config in_force{.path = told["path"], .settings = told["settings"].get<Settings>()};
  if (status["node"] != config.name && !is_same_file(in_force.path, config.path))
    return fail(Fault::not_serving, "another node has this run_dir");
  for (const auto& volume : told["volumes"].items())
    in_force.volumes.push_back({.name = volume.key(), .settings = volume.value().get<Settings>()});
  return RunningNode{std::move(status), std::move(in_force)};
}

class Checker {
 public:
  Checker(Runtime& runtime, const Config& config) : runtime_(runtime), config_(config) {}

  Status run() {
    say("ok", "configuration", config_.path);
    report("nbdkit", run_command({"nbdkit", "--version"}, 10s), "install the nbdkit package");
    Result<RunningNode> running = ask_running_node(runtime_, config_);
    if (running.ok()) {
      list_problems(running->status);
      check_edits(*running);
    } else if (running.status().is(Fault::not_serving)) {
      check_addresses(config_);
      confirm("run_dir", check_run_dir(config_), config_.run_dir);
      check_storage();
    } else {
      report("node", running.status());
    }
    check_programs();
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
  static void say(const char* verdict, const std::string& subject, const std::string& text) {
    fmt::print("{:<9}{:<14} {}\n", verdict, subject, text);
  }

  void complain(const std::string& subject, const std::string& text) {
    ++problems_;
    say("PROBLEM", subject, text);
  }

  void report(const char* subject, Result<std::string> outcome, const std::string& remedy = {}) {
    if (outcome.ok()) return say("ok", subject, *outcome);
    complain(subject, outcome.status().message() + (remedy.empty() ? "" : "; " + remedy));
  }

  void confirm(const char* subject, const Status& outcome, const std::string& what) {
    report(subject, outcome.ok() ? Result<std::string>(what) : outcome);
  }

  // It holds the devices, and knows more of them than we could find out.
  void list_problems(const json& status) {
    const json problems = problems_in(status);
    const auto summary = status["summary"].get<std::string>();
    if (status["health"] == "safe" || status["health"] == "single")
      say("ok", "node", "running. " + summary);
    else if (problems.empty())
      complain("node", summary);
    for (const json& problem : problems) {
      complain("node", fmt::format("{}: {}", problem["kind"].get<std::string>(),
                                   problem["message"].get<std::string>()));
    }
    for (const json& volume : status["volumes"]) {
      const json& problem = volume["disk"]["power_problem"];
      say(problem.is_null() ? "ok" : "warning", "power",
          fmt::format(
              "\"{}\": {}", volume["name"].get<std::string>(),
              (problem.is_null() ? volume["disk"]["power_control"] : problem).get<std::string>()));
    }
  }

  // Tries what the running node has not proved already, and leaves its disks alone.
  void check_edits(const RunningNode& running) {
    const Settings& in_force = running.in_force.settings;
    const auto edited = [&](const char* key) {
      return in_force.contains(key) && in_force.at(key) != config_.settings.at(key);
    };
    check_addresses(without_ports_of(in_force));
    if (edited("node.run_dir")) confirm("run_dir", check_run_dir(config_), config_.run_dir);
    if (edited("cache.device") && !config_.pair.volatile_cache &&
        !is_same_file(in_force.at("cache.device"), config_.cache_device)) {
      complain("cache", fmt::format("cache.device is no longer {}; put that back, or run `dormouse "
                                    "drain`, stop the node and run `dormouse format`",
                                    in_force.at("cache.device")));
    } else if (edited("cache.memory")) {
      report("cache", check_cache(open_device(config_.cache_device, Locking::none)));
    }
    check_volume_edits(running);
    Config in_effect = running.in_force;
    in_effect.pair.paired = running.status["topology"] != "single";
    if (const auto waiting = settings_needing_restart(in_effect, config_); !waiting.empty())
      say("warning", "restart", fmt::format("needed for {}", fmt::join(waiting, ", ")));
  }

  void check_volume_edits(const RunningNode& running) {
    DiskOpener disks(runtime_);
    for (const VolumeConfig& volume : config_.volumes) {
      const VolumeConfig* known = running.in_force.find_volume(volume.name);
      if (known == nullptr) {
        if (const auto setup = check_volume(disks, volume); setup && setup->device)
          say("warning", "volume", fmt::format("\"{}\" waits for `dormouse reload`", volume.name));
        continue;
      }
      const std::string& backing = known->settings.at("volume.backing");
      if (backing == volume.settings.at("volume.backing") || is_same_file(backing, volume.backing))
        continue;
      complain("volume",
               fmt::format("\"{}\" runs on {}, and a start would not take another disk; "
                           "put that back, or stop the node and run `dormouse check` again",
                           volume.name, backing));
    }
    for (const json& volume : running.status["volumes"]) {
      const auto name = volume["name"].get<std::string>();
      if (const VolumeConfig* wanted = config_.find_volume(name)) {
        const Status kept = check_size_is_kept(name, volume["size_bytes"], wanted->size_bytes);
        if (!kept.ok()) complain("volume", kept.message());
        continue;
      }
      const auto dirty = volume["dirty_bytes"].get<uint64_t>();
      const std::string text = fmt::format(
          "\"{}\" has left the file with {} of dirty data; `dormouse reload` drains and removes it",
          name, format_size(dirty));
      dirty > 0 ? complain("volume", text) : say("warning", "volume", text);
    }
  }

  // With any free port in place of those that the running node holds, and will give up.
  Config without_ports_of(const Settings& in_force) const {
    Config trial = config_;
    const auto spare = [&](Endpoint& endpoint) {
      for (const std::string key : {"node.listen", "node.http", "pair.listen"}) {
        if (in_force.at(key).ends_with(fmt::format(":{}", endpoint.port))) endpoint.port = 0;
      }
    };
    spare(trial.listen);
    spare(trial.pair.listen);
    if (trial.http) spare(*trial.http);
    return trial;
  }

  void check_addresses(const Config& trial) {
    Status outcome = check_access(trial);
    if (outcome.ok()) outcome = check_addresses_are_distinct(config_);
    confirm("listen", outcome, config_.listen.text());
    if (!trial.pair.paired) return;
    const Status listening =
        make_tcp_network(runtime_)->listen(trial.pair.listen).status().within("pair.listen");
    if (listening.ok()) return;
    complain("listen", listening.message() + (listening.is(Fault::timeout)
                                                  ? "; the node would wait for that address"
                                                  : "; free that port, or choose another"));
  }

  void check_programs() {
    const auto check = [&](const std::string& key, const Command& command) {
      if (const Status found = check_program(command).within(key); !found.ok())
        complain("program", found.message());
    };
    check("node.on_promote", config_.on_promote);
    check("node.on_demote", config_.on_demote);
    check("pair.fence_command", config_.fence_command);
    for (const VolumeConfig& volume : config_.volumes) {
      const auto key = [&](const char* name) {
        return fmt::format("volume.power.{}_command of \"{}\"", name, volume.name);
      };
      check(key("standby"), volume.commands.standby);
      check(key("wake"), volume.commands.wake);
      check(key("state"), volume.commands.state);
    }
  }

  void check_storage() {
    const Result<std::string> cache = check_cache(open_cache_device(config_));
    report("cache", cache);
    DiskOpener disks(runtime_);
    std::vector<VolumeSetup> setups;
    for (const VolumeConfig& volume : config_.volumes) {
      if (auto setup = check_volume(disks, volume)) setups.push_back(std::move(*setup));
    }
    if (cache.ok() && formatted_ && setups.size() == config_.volumes.size()) {
      confirm("recovery", rehearse_recovery(runtime_, config_, std::move(setups)),
              "the cache can be read, and belongs to the disks that are there");
    }
  }

  Result<std::string> check_cache(Result<std::unique_ptr<Device>> device) {
    // The only failure that `format` mends is a file that is not there yet.
    if (!device.ok() &&
        (!may_be_created(config_.cache_device) || access(config_.cache_device.c_str(), F_OK) == 0))
      return device.status();
    if (!device.ok()) TRY(check_cache_may_be_missing(config_));
    Result<Superblock> superblock = device.ok() ? inspect_superblock(**device) : device.status();
    if (!superblock.ok() && !superblock.status().is(Fault::invalid)) return superblock.status();
    formatted_ = superblock.ok();
    const uint64_t size =
        config_.format.size_bytes != 0 ? config_.format.size_bytes : kDefaultCacheFileBytes;
    TRY_ASSIGN(const Geometry geometry,
               superblock.ok()
                   ? superblock->geometry
                   : plan_cache(device.ok() ? (*device)->info()
                                            : DeviceInfo{config_.cache_device, "", size},
                                config_.format));
    TRY(check_memory(config_, geometry));
    // Not a problem, since a new node is checked before it is formatted.
    if (!superblock.ok() && !config_.pair.volatile_cache)
      say("warning", "cache", "the node cannot start yet: " + superblock.status().message());
    return fmt::format("{}; the node will use up to {} of memory",
                       format_size(geometry.total_bytes()),
                       format_size(predict_memory(config_, geometry)));
  }

  std::optional<VolumeSetup> check_volume(DiskOpener& disks, const VolumeConfig& volume) {
    Result<VolumeSetup> setup =
        disks.open(volume, config_.disk_locking(), DiskOpener::IfAbsent::go_on);
    report("volume", setup.ok() ? check_disk(volume, *setup) : setup.status());
    return setup.ok() ? std::optional(std::move(*setup)) : std::nullopt;
  }

  static Result<std::string> check_disk(const VolumeConfig& volume, const VolumeSetup& setup) {
    TRY(setup.absence.within(fmt::format("volume.backing of \"{}\"", volume.name)));
    TRY(check_volume_limits(volume.name, setup.device->info(), volume.size_bytes));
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
    for (const Problem& problem : etcd_certificate_problems(config_.etcd, std::time(nullptr)))
      complain("etcd", problem.message);
    const int problems_before = problems_;
    for (const EtcdUrl& url : config_.etcd.endpoints) {
      EtcdSettings one = config_.etcd;
      one.endpoints = {url};
      const Status usable = try_etcd(one);
      report("etcd", usable.ok() ? Result<std::string>(url.text()) : usable,
             "check pair.etcd, its certificates and its user, and that etcd runs");
    }
    // Only together do they show whether they are one cluster.
    if (config_.etcd.endpoints.size() > 1 && problems_ == problems_before)
      confirm("etcd", try_etcd(config_.etcd), "the endpoints are of one cluster");
  }

  static Status try_etcd(const EtcdSettings& settings) {
    // No pair has this key, but a user's permissions cover it as they do the pairs'.
    const std::string key = "/dormouse/pairs/check";
    TRY_ASSIGN(const auto client, make_etcd_client(settings, 3s));
    TRY(client->get(key));
    return client->check_writable(key);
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
  bool formatted_ = false;
};

}  // namespace

Status check_command(Runtime& runtime, const Config& config) {
  return Checker(runtime, config).run();
}

}  // namespace dormouse
