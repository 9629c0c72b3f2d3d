#pragma once

#include "replication/role/pair.h"
#include "server/monitor/latency.h"
#include "server/node/config_watch.h"
#include "server/node/front_end.h"
#include "server/node/hooks.h"
#include "server/storage/storage.h"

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
  // Reads the configuration and the TLS credentials again, and applies what it says of volumes.
  // Returns what changed and what waits for a restart. That, or a failure, is also a problem in the
  // status. `discard_dirty_data` is for the volumes that have left the configuration.
  Result<std::string> reload(bool discard_dirty_data = false);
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

  Problems problems() const;
  void refresh_problems();

  // To be run while the pair holds still. Returns a sentence. Null if there is nothing to do.
  using VolumeChange = std::function<Result<std::string>()>;

  // These need reload_lock_, and add a sentence to `done` for each thing that they have to tell.
  Status reload_file(bool discard_dirty_data, std::string& done);
  Status change_volumes(const Config& fresh, bool discard_dirty_data, std::string& done);
  Result<VolumeChange> plan_addition(const VolumeConfig& settings);
  Result<VolumeChange> plan_growth(const Volume& volume, const VolumeConfig& running,
                                   uint64_t size_bytes, std::string& done);
  VolumeChange plan_removal(const Volume& volume, bool discard_dirty_data);
  void apply_volume_settings(const Config& fresh, std::string& done);
  Status remove_volume(const Volume& volume, bool discard_dirty_data);

  Runtime& runtime_;
  FrontEnd& front_end_;
  Shared<std::shared_ptr<const Config>> config_;
  DiskOpener disks_;
  std::optional<Storage> storage_;
  const std::unique_ptr<Network> network_;
  const std::unique_ptr<RdmaProvider> rdma_;
  std::unique_ptr<Arbiter> arbiter_;
  Hooks hooks_;
  Shared<Ranges> lost_;
  ConfigWatch config_watch_;
  IoLock refresh_lock_{runtime_};
  Shared<Problems> watched_problems_;
  std::unique_ptr<Pair> pair_;
  // Apart, because looking for lost ranges may wait for the cache device.
  Worker loss_watcher_;
  Worker problem_watcher_;
  Latencies latencies_;
  IoLock reload_lock_{runtime_};
  std::unique_ptr<AdminService> admin_;
  std::unique_ptr<HttpService> http_;
};

Result<Credentials> read_credentials(const Config& config);
// Null if the configuration names no etcd.
Result<std::unique_ptr<Arbiter>> make_arbiter(const Config& config);

}  // namespace dormouse
