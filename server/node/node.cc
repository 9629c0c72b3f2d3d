#include "server/node/node.h"

#include <fmt/format.h>
#include <malloc.h>
#include <unistd.h>

#include <nlohmann/json.hpp>

#include "server/monitor/http_service.h"
#include "server/monitor/metrics.h"
#include "server/node/admin_service.h"
#include "server/node/status.h"
#include "server/node/volume_changer.h"

namespace dormouse {
namespace {
constexpr Duration kFenceLimit = 60s;
constexpr Duration kTrimInterval = 10s;
constexpr Duration kProblemInterval = 1s;

// The two nodes must agree on these settings. Each name and value appears in the sentence "the
// nodes differ in NAME (VALUE and VALUE)".
std::map<std::string, std::string> settings_that_clients_see(const Config& config) {
  std::map<std::string, std::string> settings{
      {"pair.flush", config.pair.flush_to_media ? "media" : "mirror"},
      {"whether TLS is required", fmt::to_string(config.uses_tls())}};
  for (const VolumeConfig& volume : config.volumes) {
    settings[fmt::format("read_only of volume \"{}\"", volume.name)] =
        fmt::to_string(volume.read_only);
    settings[fmt::format("mode of volume \"{}\"", volume.name)] = name_of(volume.mode);
  }
  return settings;
}

Problems loss_problems(const Volumes& volumes, const Ranges& lost) {
  std::map<VolumeId, uint64_t> lost_bytes;
  for (const Range range : lost) lost_bytes[volume_of(range.begin)] += range.size();
  Problems problems;
  for (const auto& [id, bytes] : lost_bytes) {
    const Volume* volume = volumes.find(id);
    if (volume == nullptr) continue;
    problems.push_back(
        {"data-lost",
         fmt::format("{} of dirty data of volume \"{}\" is corrupt and has no good copy yet; run "
                     "`dormouse verify --repair`, or write those ranges again",
                     format_size(bytes), volume->name),
         volume->name, Problem::Impact::damage});
  }
  return problems;
}

HttpService::Sources http_sources_of(const Node& node) {
  const auto totals = [&node] {
    const CacheStatus& cache = node.engine().status();
    HttpService::Totals sum{.dirty_bytes = cache.dirty_bytes()};
    for (const Volume* volume : cache.volumes().all()) {
      sum.hit_bytes += volume->read_from_memory.total() + volume->read_from_ssd.total();
      sum.missed_bytes += volume->read_from_disk.total();
    }
    return sum;
  };
  return {.status = [&node] { return status_text(node); },
          .metrics = [&node] { return metrics_text(status_document(node), node.latencies()); },
          .totals = totals};
}

}  // namespace

Result<Credentials> read_credentials(const Config& config) {
  Credentials credentials = config.pair.credentials;
  if (!config.pair.paired) return credentials;
  Result<std::string> text = read_file(config.secret_file, 64 * KiB);
  if (text.ok()) credentials.secret = trimmed(*text);
  if (!credentials.secret.empty()) return credentials;
  return fail(Fault::invalid,
              "pair.secret_file: {}; make one with `head -c 32 /dev/urandom | base64` and give it "
              "to both nodes",
              text.ok() ? config.secret_file + " is empty" : text.status().message());
}

Result<std::unique_ptr<Arbiter>> make_arbiter(const Config& config) {
  if (config.etcd.endpoints.empty()) return nullptr;
  if (!config.etcd.ca_file.empty())
    TRY(read_file(config.etcd.ca_file).status().within("pair.etcd_ca_file"));
  return make_etcd_arbiter(config.etcd, config.pair.timeout / 2);
}

Node::Node(Runtime& runtime, const Config& config, FrontEnd& front_end)
    : runtime_(runtime),
      front_end_(front_end),
      disks_(runtime),
      network_(make_tcp_network(runtime)),
      rdma_(make_verbs_provider(runtime)),
      hooks_(runtime, config),
      loss_watcher_(runtime),
      problem_watcher_(runtime) {}

Result<std::unique_ptr<Node>> Node::open(Runtime& runtime, const Config& config,
                                         FrontEnd& front_end) {
  std::unique_ptr<Node> node(new Node(runtime, config, front_end));
  Config complete = config;
  TRY_ASSIGN(complete.pair.credentials, read_credentials(config));
  node->config_.set(std::make_shared<const Config>(std::move(complete)));
  TRY_ASSIGN(node->arbiter_, make_arbiter(config));
  TRY_ASSIGN(node->storage_, Storage::open(runtime, config, node->disks_));
  TRY(node->open_pair());
  TRY_ASSIGN(auto listener, listen_unix(runtime, config.control_socket()));
  node->admin_ = std::make_unique<AdminService>(*node, std::move(listener));
  if (config.http) {
    TRY_ASSIGN(node->http_, HttpService::bind(runtime, http_sources_of(*node), *config.http));
  }
  if (!node->storage_->ring.in_memory()) {
    runtime.warn("node.run_dir is not on tmpfs, which makes writes slower and may rule out RDMA");
  }
  return node;
}

Status Node::open_pair() {
  const auto fence = [command = config()->fence_command] {
    return run_command(command, kFenceLimit).status();
  };
  const auto on_role = [this](bool serving) {
    if (!serving) front_end_.drop_clients();
    hooks_.role_changed(serving);
  };
  const auto default_export = [this] { return config()->volumes.front().name; };
  const auto node_problems = [this] { return problems(); };
  const auto settings_to_match = [this] { return settings_that_clients_see(*config()); };
  TRY_ASSIGN(pair_,
             Pair::open({runtime_, engine().replication(), *network_, *rdma_, arbiter_.get(),
                         config()->pair, fence, default_export, node_problems, settings_to_match},
                        on_role));
  return {};
}

// Replication threads call this, so it only copies what the watchers have found.
Problems Node::problems() const {
  Problems found = loss_problems(engine().status().volumes(), lost_.get());
  std::ranges::move(hooks_.problems(), std::back_inserter(found));
  std::ranges::move(watched_problems_.get(), std::back_inserter(found));
  return found;
}

void Node::refresh_problems() {
  const IoGuard guard(refresh_lock_);
  Problems found = front_end_.problems();
  std::ranges::move(config_watch_.find_problems(*config()), std::back_inserter(found));
  watched_problems_.set(std::move(found));
}

void Node::start() {
  // A run that died while active had no chance to undo its promotion, so the demotion hook runs at
  // every start.
  if (config()->pair.paired) hooks_.role_changed(false);
  hooks_.start();
  engine().start();
  refresh_problems();
  // A node that a cluster manager has started takes no client, and does not run on_promote, until
  // the manager promotes it.
  if (getenv("DORMOUSE_START_DEMOTED") != nullptr) std::ignore = pair_->demote();
  pair_->start();
  problem_watcher_.start("dm-problems", [this] {
    refresh_problems();
    return kProblemInterval;
  });
  loss_watcher_.start("dm-watch", [this, trim_at = Instant()]() mutable {
    lost_.set(engine().admin().lost_ranges());
    // After a burst of requests, freed buffers lie between blocks that are still in use, and free()
    // does not return those to the system.
    if (const Instant now = runtime_.now(); now >= trim_at) {
      malloc_trim(0);
      trim_at = now + kTrimInterval;
    }
    return 500ms;
  });
  admin_->start();
  if (http_) http_->start();
}

Result<std::string> Node::reload(bool discard_dirty_data) {
  const IoGuard guard(reload_lock_);
  std::string done;
  // The credentials and the file are reloaded independently, so that a typo in the file does not
  // hold up a renewed certificate.
  Result<std::string> credentials = front_end_.reload_credentials();
  if (credentials.ok() && !credentials->empty())
    done += *credentials + (credentials->ends_with('.') ? " " : ". ");
  if (hooks_.retry()) done += "Running the hook that failed again. ";
  Status outcome = reload_file(discard_dirty_data, done);
  if (!credentials.ok()) {
    const Status& failure = credentials.status();
    outcome = outcome.ok()
                  ? failure
                  : fail(failure.fault(), "{}; and {}", outcome.message(), failure.message());
  }
  config_watch_.note_reload(*config(), outcome, credentials.ok());
  refresh_problems();
  if (outcome.ok()) return trimmed(done);
  return done.empty() ? outcome : outcome.within(done + "But the reload failed");
}

Status Node::reload_file(bool discard_dirty_data, std::string& done) {
  TRY_ASSIGN(const Config fresh, load_config(config()->path));
  const size_t said_before = done.size();
  Status outcome = VolumeChanger(runtime_, config_, disks_, engine(), pair())
                       .apply(fresh, discard_dirty_data, done);
  if (outcome.ok() && done.size() == said_before) done += "No volume has changed. ";

  const std::shared_ptr<const Config> running = config();
  std::vector<std::string> pending = settings_needing_restart(*running, fresh);
  Result<Credentials> credentials = read_credentials(fresh);
  if (credentials.ok() && running->pair.paired && fresh.pair.paired &&
      credentials->secret != running->pair.credentials.secret)
    pending.emplace_back("the secret in pair.secret_file");
  if (const std::string clause = config_watch_.note_pending(pending); !clause.empty())
    done += fmt::format("Changed, but {}. ", clause);
  return outcome;
}

Status Node::stop() {
  pair_->leave();
  Status closed = storage_->close();
  hooks_.stop();
  unlink(config()->control_socket().c_str());
  return closed;
}

Node::~Node() {
  if (storage_) engine().abort();
  if (pair_) pair_->abort();
  http_.reset();
  admin_.reset();
}

}  // namespace dormouse
