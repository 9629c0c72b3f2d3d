#include "server/node/node.h"

#include <malloc.h>
#include <unistd.h>

#include "server/monitor/http_service.h"
#include "server/node/admin_service.h"

namespace dormouse {
namespace {
constexpr Duration kFenceLimit = 60s;
constexpr Duration kTrimInterval = 10s;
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
      watcher_(runtime) {}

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
    TRY_ASSIGN(node->http_, HttpService::bind(*node, *config.http));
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
  TRY_ASSIGN(pair_, Pair::open({runtime_, engine(), *network_, *rdma_, arbiter_.get(),
                                config()->pair, fence, default_export},
                               on_role));
  return {};
}

void Node::start() {
  // A run that died while active had no chance to undo its promotion.
  if (config()->pair.paired) hooks_.role_changed(false);
  hooks_.start();
  engine().start();
  pair_->start();
  watcher_.start("dm-watch", [this, trim_at = Instant()]() mutable {
    lost_.set(engine().lost_ranges());
    // What a burst of requests took lies between blocks still in use, where free() leaves it.
    if (const Instant now = runtime_.now(); now >= trim_at) {
      malloc_trim(0);
      trim_at = now + kTrimInterval;
    }
    return 500ms;
  });
  admin_->start();
  if (http_) http_->start();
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
