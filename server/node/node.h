#pragma once

#include "replication/role/pair.h"
#include "server/node/front_end.h"
#include "server/node/hooks.h"
#include "server/node/latency.h"
#include "server/node/storage.h"

namespace dormouse {

class AdminService;
class HttpService;

// One running node: everything but the NBD server. Thread-safe.
class Node {
 public:
  // Does all that can fail, and starts no thread, so a fork may follow. `front_end` must outlive
  // the node.
  static Result<std::unique_ptr<Node>> open(Runtime& runtime, const Config& config,
                                            FrontEnd& front_end);
  void start();
  // Hands over if there is a standby, and leaves everything durable.
  Status stop();
  // Reads the configuration again and applies what it says of volumes. Returns what changed.
  Result<std::string> reload();
  ~Node();

  Runtime& runtime() const { return runtime_; }
  std::shared_ptr<const Config> config() const { return config_.get(); }
  Engine& engine() const { return *storage_->engine; }
  Pair& pair() const { return *pair_; }
  Latencies& latencies() { return latencies_; }
  const Latencies& latencies() const { return latencies_; }
  // What is known to be lost. Never waits for a device.
  Ranges lost_ranges() const { return lost_.get(); }

 private:
  Node(Runtime& runtime, const Config& config, FrontEnd& front_end);
  Status open_pair();

  Status remove_volume(Volume& volume);
  void publish_volume(const VolumeConfig& settings);

  Runtime& runtime_;
  FrontEnd& front_end_;
  Shared<std::shared_ptr<const Config>> config_;
  DiskOpener disks_;
  std::optional<Storage> storage_;
  const std::unique_ptr<Network> network_;
  const std::unique_ptr<RdmaProvider> rdma_;
  std::unique_ptr<Arbiter> arbiter_;
  Hooks hooks_;
  std::unique_ptr<Pair> pair_;
  Shared<Ranges> lost_;
  Worker watcher_;
  Latencies latencies_;
  IoLock reload_lock_{runtime_};
  std::unique_ptr<AdminService> admin_;
  std::unique_ptr<HttpService> http_;
};

Result<Credentials> read_credentials(const Config& config);
// Null if the configuration names no etcd.
Result<std::unique_ptr<Arbiter>> make_arbiter(const Config& config);

}  // namespace dormouse
