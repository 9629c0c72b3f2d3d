// The command line: every subcommand with its options and help text. The work itself is done
// elsewhere, mostly behind commands.h.
#include <CLI/CLI.hpp>
#include <csignal>

#include "server/check/check.h"
#include "server/command/commands.h"
#include "server/config/values.h"
#include "server/control/find_node.h"
#include "server/drill/drill.h"
#include "server/replay/replay.h"

namespace dormouse {
namespace {

class CommandLine {
 public:
  CommandLine() {
    app_.set_version_flag("--version", DORMOUSE_VERSION);
    app_.require_subcommand(0, 1);
    add_setup_commands();
    add_running_commands();
    add_role_commands();
    add_host_commands();
    add_drill();
    add_replay();
  }

  int run(int argc, char** argv) {
    CLI11_PARSE(app_, argc, argv);
    if (!action_) {
      fmt::print(stderr, "{}", app_.help());
      return 2;
    }
    const Status outcome = action_();
    if (!outcome.ok()) fmt::print(stderr, "dormouse: {}\n", outcome.message());
    return outcome.ok() ? exit_status_ : 1;
  }

 private:
  // Adds a subcommand. Its action runs after the whole command line has been parsed.
  CLI::App* add(const char* name, const char* description, std::function<Status()> action) {
    return app_.add_subcommand(name, description)->callback([this, action = std::move(action)] {
      action_ = action;
    });
  }

  // Adds a subcommand that needs a valid configuration file.
  CLI::App* add_for_node(const char* name, const char* description,
                         std::function<Status(Config&)> action) {
    CLI::App* command = add(name, description, [this, action = std::move(action)]() -> Status {
      TRY_ASSIGN(Config config, load_config(config_path_));
      return action(config);
    });
    add_config_option(command)->capture_default_str();
    return command;
  }

  CLI::Option* add_config_option(CLI::App* command) {
    return command->add_option("-c,--config", config_path_, "The node's configuration file");
  }

  // Adds a subcommand that the running node carries out. `choose` fills in the request.
  CLI::App* add_forwarded(const char* name, const char* description,
                          std::function<void(admin::Request&)> choose) {
    CLI::App* command = add(name, description, [this, choose = std::move(choose)]() -> Status {
      TRY_ASSIGN(const FoundNode node, find_node(*runtime_, config_path_));
      choose(request_);
      return forward_command(*runtime_, node.config, request_);
    });
    add_config_option(command)->capture_default_str();
    return command;
  }

  void add_setup_commands() {
    CLI::App* demo = add("demo", "Run a pair on loopback, over files that it creates",
                         [this] { return demo_command(*runtime_, directory_, port_); });
    demo->add_option("--dir", directory_, "Where its files go")->capture_default_str();
    demo->add_option("--port", port_, "The first node's NBD port; the second has the next")
        ->check(CLI::Range(1, 65534))
        ->capture_default_str();

    CLI::App* format = add_for_node(
        "format", "Prepare the cache device. Never writes a hard disk", [this](Config& config) {
          config.format.discard_dirty_data = losses_.discard_dirty_data;
          config.format.overwrite_foreign_data = losses_.overwrite_foreign_data;
          return format_command(*runtime_, config);
        });
    format->add_flag("--discard-dirty-data", losses_.discard_dirty_data,
                     "Lose the writes that only this cache holds");
    format->add_flag("--overwrite-foreign-data", losses_.overwrite_foreign_data,
                     "Destroy whatever else the device holds");

    add_for_node("inspect", "Read a stopped node's cache: identity, dirty and lost ranges",
                 [this](const Config& config) { return inspect_command(*runtime_, config, json_); })
        ->add_flag("--json", json_, "Print JSON, with every range");
    CLI::App* check =
        add("check", "Find what would fail the start, and test the peer, etcd and RDMA",
            [this]() -> Status {
              if (list_keys_) {
                for (const std::string& key : config_keys()) fmt::print("{}\n", key);
                return {};
              }
              TRY_ASSIGN(const Config config, load_config(config_path_));
              return check_command(*runtime_, config);
            });
    add_config_option(check)->capture_default_str();
    check->add_flag("--list-keys", list_keys_, "Only print every configuration key");
    add_for_node("rebind", "Accept the stopped node's disks after they were copied, moved or grown",
                 [this](const Config& config) { return rebind_command(*runtime_, config); });
  }

  Status show_status() {
    if (check_) {
      exit_status_ = status_check_command(*runtime_, config_path_);
      return {};
    }
    TRY_ASSIGN(const FoundNode node, find_node(*runtime_, config_path_));
    return status_command(*runtime_, node.config, json_);
  }

  Status drain() {
    TRY_ASSIGN(const FoundNode node, find_node(*runtime_, config_path_));
    if (node.file_error.ok()) return drain_command(*runtime_, node.config);
    // Draining a stopped node needs a valid file, so with a faulty file only a running node can be
    // asked.
    request_.mutable_drain();
    return forward_command(*runtime_, node.config, request_);
  }

  void add_running_commands() {
    add_for_node("serve", "Run the node in the foreground", serve_command);
    CLI::App* status = add("status", "Show state, problems and counters. Never wakes a disk",
                           [this] { return show_status(); });
    add_config_option(status)->capture_default_str();
    status->add_flag("--json", json_, "Print JSON");
    status
        ->add_flag("--check", check_,
                   "Print one line; exit 0 if well, 1 at risk, 2 not serving or damaged, 3 unknown")
        ->excludes("--json");
    add_config_option(add("drain", "Write all dirty data to the hard disks", [this] {
      return drain();
    }))->capture_default_str();
    add_forwarded("reload", "Apply changes to volumes and TLS keys; name those that need a restart",
                  [](admin::Request& request) { request.mutable_reload(); })
        ->add_flag_callback(
            "--discard-dirty-data",
            [this] { request_.mutable_reload()->set_discard_dirty_data(true); },
            "Lose the writes that the cache holds for volumes that have left the configuration");
    add_forwarded("sleep", "Write back, then stop the disks now",
                  [](admin::Request& request) { request.mutable_sleep(); });
    add_forwarded("wake", "Start the disks now",
                  [](admin::Request& request) { request.mutable_wake(); });
  }

  void add_role_commands() {
    CLI::App* promote = add_forwarded("promote", "Make this node the active one",
                                      [](admin::Request& request) { request.mutable_promote(); });
    const auto promote_flag = [&](const char* name, void (admin::Promote::*set)(bool),
                                  const char* description) {
      return promote->add_flag_callback(
          name, [this, set] { (request_.mutable_promote()->*set)(true); }, description);
    };
    promote_flag("--initial", &admin::Promote::set_initial,
                 "A new pair: this node's disks hold the data");
    promote_flag("--force", &admin::Promote::set_force, "Your word that the peer is down");
    promote_flag("--overwrite-peer", &admin::Promote::set_overwrite_peer,
                 "Destroy whatever other data the peer's disks hold");
    promote_flag("--accept-data-loss", &admin::Promote::set_accept_data_loss,
                 "With --force: lose the writes that the peer took without this node")
        ->needs("--force");
    promote_flag("--skip-fence", &admin::Promote::set_skip_fence,
                 "With --force or --initial: your word that the peer cannot write the shared disk");
    promote_flag("--no-wait", &admin::Promote::set_no_wait,
                 "Return without waiting for the copy to the peer");

    add_forwarded("demote", "For a cluster manager: take no clients until the next promote",
                  [](admin::Request& request) { request.mutable_demote(); });
    add_forwarded("switchover", "On the active node: hand over to the standby",
                  [](admin::Request& request) {
                    if (!request.has_take_switchover()) request.mutable_switchover();
                  })
        ->add_flag_callback(
            "--take", [this] { request_.mutable_take_switchover(); },
            "On the standby: ask the active to hand over");

    CLI::App* verify =
        add_forwarded("verify", "Check the caches' checksums and compare the nodes, online",
                      [](admin::Request& request) { request.mutable_verify(); });
    verify->add_flag_callback(
        "--repair", [this] { request_.mutable_verify()->set_repair(true); },
        "Repair what differs, from this node's copy if it is readable");
    verify
        ->add_flag_callback(
            "--prefer-peer", [this] { request_.mutable_verify()->set_prefer_peer(true); },
            "With --repair: from the standby's copy instead")
        ->needs("--repair");
  }

  template <class T>
  static CLI::Option* add_parsed(CLI::App* command, const char* name,
                                 Result<T> (*parse)(std::string_view), T& out,
                                 const char* description) {
    return command->add_option_function<std::string>(
        name,
        [name, parse, &out](const std::string& text) {
          Result<T> value = parse(text);
          if (!value.ok()) throw CLI::ValidationError(name, value.status().message());
          out = *value;
        },
        description);
  }

  void add_replay() {
    CLI::App* replay =
        add("replay", "Run a block trace through the engine, on a modelled disk in virtual time",
            [this] { return replay_command(replay_); });
    PowerModel& model = replay_.sleep.model;
    replay->add_option("trace", replay_.trace, "In the MSR Cambridge CSV format")->required();
    add_parsed(replay, "--cache-size", parse_size, replay_.format.size_bytes, "Of the SSD")
        ->required();
    add_parsed(replay, "--set-size", parse_size, replay_.format.set_bytes, "As cache.set_size");
    add_parsed(replay, "--block-size", parse_size, replay_.format.block_bytes,
               "As cache.block_size");
    add_parsed(replay, "--memory", parse_size, replay_.memory_bytes, "As cache.memory [64MiB]");
    replay->add_option("--policy", replay_.policy, "adaptive, fixed:10s or never")
        ->capture_default_str();
    replay
        ->add_option("--max-spin-ups-per-day", replay_.sleep.max_spin_ups_per_day, "0 for no limit")
        ->capture_default_str();
    replay->add_option("--read-ahead", replay_.read_ahead,
                       "true or false; by default only with adaptive");
    replay->add_option("--spinning-watts", model.spinning_watts)
        ->check(CLI::PositiveNumber)
        ->capture_default_str();
    replay->add_option("--standby-watts", model.standby_watts)
        ->check(CLI::NonNegativeNumber)
        ->capture_default_str();
    replay->add_option("--spin-up-watts", model.spin_up_watts)
        ->check(CLI::NonNegativeNumber)
        ->capture_default_str();
    replay->add_option("--spin-down-watts", replay_.spin_down_watts, "By default as when spinning")
        ->check(CLI::NonNegativeNumber);
    add_parsed(replay, "--spin-up-time", parse_duration, model.spin_up_time, "[3.2s]");
    add_parsed(replay, "--spin-down-time", parse_duration, model.spin_down_time, "[0s]");
    replay->add_option("--svg", replay_.svg, "Draw the power timeline to this file");
    replay->add_flag("--json", replay_.json, "Print JSON");
  }

  static void add_tls_options(CLI::App* command, RelayOptions& relay) {
    command->add_option("--tls-psk", relay.tls_psk_file, "Keys for nbds://USER@HOST URIs")
        ->check(CLI::ExistingFile);
    command
        ->add_option("--tls-certificates", relay.tls_certificates, "Certificates for nbds:// URIs")
        ->check(CLI::ExistingDirectory);
  }

  void add_gateway_options(CLI::App* command) {
    RelayOptions& relay = gateway_.relay;
    command->add_option("uri", relay.uris, "The volume on each node, such as nbd://192.0.2.1/data")
        ->required();
    command->add_option("--connections", relay.connections, "To the active node")
        ->check(CLI::Range(1, 16))
        ->capture_default_str();
    add_parsed(command, "--wait", parse_duration, relay.wait_limit,
               "How long requests wait while no node serves [10min]");
    add_tls_options(command, relay);
  }

  void add_host_commands() {
    CLI::App* connect =
        add("connect", "On a host: serve a volume on a Unix socket, following the active node",
            [this] { return run_gateway(*runtime_, gateway_); });
    connect->add_option("--socket", gateway_.socket_path, "Where to serve it")->required();
    add_gateway_options(connect);

    CLI::App* attach =
        add("attach", "On a host: make a volume a block device that rides through failovers",
            [this] { return attach_command(*runtime_, device_, gateway_); });
    attach->add_option("device", device_, "Such as /dev/nbd0")->required();
    add_gateway_options(attach);

    add("detach", "Undo attach", [this] { return detach_command(*runtime_, device_); })
        ->add_option("device", device_, "Such as /dev/nbd0")
        ->required();
  }

  void add_drill() {
    CLI::App* drill =
        add("drill", "Drill failovers on a scratch pair, or with -c a switchover on a live one",
            [this]() -> Status {
              // The load is expected to lose its connections, so its warnings are not shown.
              const auto quiet = make_system_runtime([](Severity, const std::string&) {});
              if (app_.get_subcommand("drill")->count("--config") == 0)
                return drill_scratch_pair(*quiet, drill_);
              TRY_ASSIGN(const Config config, load_config(config_path_));
              return drill_live_pair(*quiet, config, drill_);
            });
    CLI::Option* live = add_config_option(drill);
    drill->add_flag("--json", drill_.json, "Print JSON");
    drill->add_option("scenario", drill_.scenarios, "Only these")->excludes(live);
    drill->add_option("--rounds", drill_.rounds, "Of each scenario")
        ->check(CLI::Range(1, 100000))
        ->excludes(live);
    drill->add_option("--dir", drill_.directory, "Keep the scratch pair's files here")
        ->excludes(live);
    drill->add_flag("--shared", drill_.shared_disk, "Give the scratch pair one shared disk")
        ->excludes(live);
    drill
        ->add_option("--scratch-volume", drill_.scratch_volume,
                     "A volume of the live pair that the drill may overwrite")
        ->needs(live);
    drill
        ->add_option("--uri", drill_.relay.uris,
                     "Reach that volume here, not at the nodes' own addresses")
        ->needs(live);
    add_tls_options(drill, drill_.relay);
  }

  const std::unique_ptr<Runtime> runtime_ =
      make_system_runtime([](Severity severity, const std::string& message) {
        fmt::print(stderr, "dormouse: {}{}\n", severity == Severity::warning ? "warning: " : "",
                   message);
      });
  CLI::App app_{"Hard disks over NBD, behind a mirrored DRAM and SSD cache", "dormouse"};
  std::function<Status()> action_;
  std::string config_path_ = kDefaultConfigPath;
  admin::Request request_;
  FormatOptions losses_;
  GatewayOptions gateway_;
  std::string device_;
  DrillOptions drill_;
  ReplayOptions replay_;
  bool list_keys_ = false;
  bool json_ = false;
  bool check_ = false;
  int exit_status_ = 0;  // of a command that has not failed
  std::string directory_ = "dormouse-demo";
  uint16_t port_ = 10809;
};

}  // namespace
}  // namespace dormouse

int main(int argc, char** argv) {
  try {
    std::signal(SIGPIPE, SIG_IGN);
    return dormouse::CommandLine().run(argc, argv);
  } catch (const std::exception& error) {
    std::fprintf(stderr, "dormouse: %s\n", error.what());
    return 1;
  }
}
