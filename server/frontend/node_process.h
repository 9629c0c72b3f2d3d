// A node together with what it needs from the process around it, whichever NBD server is in front:
// the log, signals, TLS credentials, the list of clients, and a watch on the host.
//
// The main thread constructs it while there are no other threads, and then calls open() and
// start(). From then on, any thread may call. A process has one NodeProcess, which is never
// destroyed, because other threads may be running when the process exits.
#pragma once

#include <memory>
#include <mutex>

#include "server/frontend/admission.h"
#include "server/frontend/clients.h"
#include "server/node/node.h"
#include "server/process/listening.h"
#include "server/tls/credential_store.h"

namespace dormouse {

class NodeProcess final : public FrontEnd {
 public:
  // `reserved_threads` are kept idle for the node's own work; see ThreadReserve.
  NodeProcess(Config config, size_t reserved_threads);

  // Does all that can fail, and starts no thread, so a fork may follow.
  Status open();
  // Starts the node, takes over the signals, and tells systemd. The server must be listening
  // already, on `listen_addresses`.
  void start(std::string listen_host, BoundAddresses listen_addresses);
  // Only the first call stops the node.
  Status stop();

  // This is the configuration as it was at the start. node().config() follows reloads.
  const Config& config() const { return config_; }
  Runtime& runtime() { return runtime_; }
  Node& node() const { return *node_; }
  Gate& gate() const { return node_->pair().gate(); }
  // A random number, which makes the terms of each run differ.
  uint64_t run_id() const { return run_id_; }
  ClientLog& client_log() { return client_log_; }
  Admission& admission() { return admission_; }
  CredentialStore& credentials() { return credentials_; }
  Clients& clients() { return clients_; }

  void drop_clients() override { clients_.drop_all(); }
  Result<std::string> reload_credentials() override { return credentials_.reload(); }
  Problems problems() const override;

 private:
  void reload();
  Problems find_address_problems() const;
  void watch_listen_address();
  Duration watch_host();

  const Config config_;
  Shared<LogSink> sink_;
  ThreadReserve runtime_;
  const uint64_t run_id_ = runtime_.random();
  ClientLog client_log_{runtime_};
  Admission admission_{runtime_, client_log_};
  CredentialStore credentials_;
  Clients clients_{runtime_};
  std::string listen_host_;
  BoundAddresses listen_addresses_;
  Shared<Problems> address_problems_;
  Worker host_watcher_{runtime_};
  std::unique_ptr<Node> node_;
  std::once_flag stop_once_;
};

// Turns an exception into a failure, for a caller that must go on or that is called from C.
template <class Body>
Status without_exceptions(Body body) {
  try {
    return body();
  } catch (const std::exception& error) {
    return {Fault::io, error.what()};
  }
}

}  // namespace dormouse
