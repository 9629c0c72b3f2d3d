// One running node, without its NBD server. The Node opens the storage, joins it to the pair, and
// runs the control socket, the HTTP server and the hooks. The plugin owns the Node and brings it
// the clients' requests.
//
// One thread calls open() and start(), and any thread may make the other calls. After a successful
// stop(), every answered write is durable.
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

class Node {
 public:
  // Does everything that can fail, but starts no thread, so the process may fork before start().
  // `front_end` must outlive the node.
  static Result<std::unique_ptr<Node>> open(Runtime& runtime, const Config& config,
                                            FrontEnd& front_end);
  void start();
  // Hands the active role over if there is a standby, and then closes the storage.
  Status stop();
  // Reads the configuration and the TLS credentials again, and applies the changes to volumes.
  // Returns a text that says what has changed and what must wait for a restart. A pending restart,
  // or a failure, also becomes a problem in the status. `discard_dirty_data` applies to the volumes
  // that have left the configuration.
  Result<std::string> reload(bool discard_dirty_data = false);
  ~Node();

  Runtime& runtime() const { return runtime_; }
  std::shared_ptr<const Config> config() const { return config_.get(); }
  Engine& engine() const { return *storage_->engine; }
  Pair& pair() const { return *pair_; }
  Latencies& latencies() { return latencies_; }
  const Latencies& latencies() const { return latencies_; }
  // Returns the ranges that were known to be lost a moment ago. It never waits for a device.
  Ranges lost_ranges() const { return lost_.get(); }

 private:
  Node(Runtime& runtime, const Config& config, FrontEnd& front_end);
  Status open_pair();

  Problems problems() const;
  void refresh_problems();
  // Requires reload_lock_. Appends a sentence to `done` for each thing that it has to report.
  Status reload_file(bool discard_dirty_data, std::string& done);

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
  // These are separate threads, because looking for lost ranges may wait for the cache device.
  Worker loss_watcher_;
  Worker problem_watcher_;
  Latencies latencies_;
  IoLock reload_lock_{runtime_};
  std::unique_ptr<AdminService> admin_;
  std::unique_ptr<HttpService> http_;
};

// Returns the pair's credentials, with the secret read from pair.secret_file.
Result<Credentials> read_credentials(const Config& config);
// Returns null if the configuration names no etcd.
Result<std::unique_ptr<Arbiter>> make_arbiter(const Config& config);

}  // namespace dormouse
