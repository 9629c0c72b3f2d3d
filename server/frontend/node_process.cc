#include "server/frontend/node_process.h"

#include "server/frontend/process.h"
#include "server/process/logging.h"

namespace dormouse {

NodeProcess::NodeProcess(Config config, size_t reserved_threads)
    : config_(std::move(config)),
      runtime_(reserved_threads, [this](Severity severity, const std::string& message) {
        sink_.get()(severity, message);
      }) {
  sink_.set(make_log_sink(config_.name, false));
  bound_allocator();
  raise_descriptor_limit();
}

Status NodeProcess::open() {
  TRY_ASSIGN(node_, Node::open(runtime_, config_, *this));
  return {};
}

void NodeProcess::start(std::string listen_host, BoundAddresses listen_addresses) {
  if (stderr_is_discarded()) sink_.set(make_log_sink(config_.name, true));
  listen_host_ = std::move(listen_host);
  listen_addresses_ = std::move(listen_addresses);
  // The address is checked before the node starts, so that even the first status includes it.
  watch_listen_address();
  node_->start();
  take_over_signals([this] { return stop(); }, [this] { reload(); });
  host_watcher_.start("dm-host", [this] { return watch_host(); });
  notify_service_manager("READY=1");
}

Problems NodeProcess::problems() const {
  Problems all;
  for (const Problems& some :
       {address_problems_.get(), credentials_.problems(), admission_.problems()})
    all.insert(all.end(), some.begin(), some.end());
  return all;
}

Status NodeProcess::stop() {
  Status outcome;
  std::call_once(stop_once_, [&] {
    outcome = node_->stop();
    outcome.ok() ? runtime_.info("stopped")
                 : runtime_.warn("stopped uncleanly: {}", outcome.message());
  });
  return outcome;
}

void NodeProcess::reload() {
  const Status outcome = without_exceptions([this]() -> Status {
    TRY_ASSIGN(const std::string done, node_->reload());
    runtime_.info("reloaded on SIGHUP: {}", done);
    return {};
  });
  if (!outcome.ok()) runtime_.warn("cannot reload on SIGHUP: {}", outcome.message());
}

Problems NodeProcess::find_address_problems() const {
  if (!listen_addresses_.all_absent()) return {};
  const bool serving = gate().admit().ok();
  // With an on_promote hook, the address may be one that the hook brings up, so a standby is right
  // to lack it.
  if (!serving && !config_.on_promote.empty()) return {};
  return {{"listen-address-absent",
           fmt::format("no client can reach this node until the host has the address {}; bring it "
                       "up, or correct node.listen and restart",
                       listen_host_),
           "", serving ? Problem::Impact::outage : Problem::Impact::risk}};
}

void NodeProcess::watch_listen_address() {
  const Problems found = find_address_problems();
  if (address_problems_.exchange(found).empty() && !found.empty())
    runtime_.warn("waiting for node.listen: the host has no address {}", listen_host_);
}

Duration NodeProcess::watch_host() {
  runtime_.refill();
  client_log_.report_omissions();
  watch_listen_address();
  return 1s;
}

}  // namespace dormouse
