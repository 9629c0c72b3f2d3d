// Starts the node inside nbdkit, watches the host while the node runs, and reloads and stops it.
#include <syslog.h>

#include <cstdio>

#include "server/plugin/callbacks.h"
#include "server/plugin/listening.h"
#include "server/plugin/nbdkit_guard.h"
#include "server/plugin/process.h"
#include "server/plugin/state.h"
#include "server/process/logging.h"

namespace dormouse {
namespace {

// Runs one step of nbdkit's start. A failure is printed here and not through nbdkit, because
// `dormouse serve` sends nbdkit's own errors to the system log.
template <class Body>
int start_step(Body body) {
  const Status outcome = without_exceptions(body);
  if (outcome.ok()) return 0;
  if (stderr_is_discarded()) {
    syslog(LOG_DAEMON | LOG_ERR, "%s", outcome.message().c_str());
  } else {
    std::fprintf(stderr, "dormouse: %s\n", outcome.message().c_str());
  }
  return -1;
}

Status stop_node() {
  Status outcome;
  std::call_once(plugin().stop_once, [&] {
    outcome = plugin().node->stop();
    outcome.ok() ? plugin().runtime.info("stopped")
                 : plugin().runtime.warn("stopped uncleanly: {}", outcome.message());
  });
  return outcome;
}

void reload_node() {
  const Status outcome = without_exceptions([]() -> Status {
    TRY_ASSIGN(const std::string done, plugin().node->reload());
    plugin().runtime.info("reloaded on SIGHUP: {}", done);
    return {};
  });
  if (!outcome.ok()) plugin().runtime.warn("cannot reload on SIGHUP: {}", outcome.message());
}

Problems find_address_problems() {
  if (!listen_address_is_absent()) return {};
  const bool serving = gate().admit().ok();
  // With an on_promote hook, the address may be one that the hook brings up, so a standby is right
  // to lack it.
  if (!serving && !plugin().config->on_promote.empty()) return {};
  return {{"listen-address-absent",
           fmt::format("no client can reach this node until the host has the address {}; bring it "
                       "up, or correct node.listen and restart",
                       plugin().options.address),
           "", serving ? Problem::Impact::outage : Problem::Impact::risk}};
}

void watch_listen_address() {
  Plugin& state = plugin();
  const Problems found = find_address_problems();
  if (state.address_problems.exchange(found).empty() && !found.empty())
    state.runtime.warn("waiting for node.listen: the host has no address {}",
                       state.options.address);
}

Duration watch_host() {
  plugin().runtime.refill();
  plugin().client_log.report_omissions();
  watch_listen_address();
  return 1s;
}

int on_config(const char* key, const char* value) {
  return start_step([&]() -> Status {
    if (std::string_view(key) != "config")
      return fail(Fault::invalid, "unknown parameter \"{}\"; the only one is config=FILE", key);
    TRY_ASSIGN(plugin().config, load_config(value));
    return {};
  });
}

int on_config_complete() {
  return start_step(
      [] { return plugin().config ? Status() : fail(Fault::invalid, "config=FILE is required"); });
}

int on_get_ready() {
  return start_step([]() -> Status {
    Plugin& state = plugin();
    state.sink.set(make_log_sink(state.config->name, false));
    state.options = NbdkitOptions::of_this_process();
    if (!state.options.exit_with_parent) outlive_parent();
    bound_allocator();
    raise_descriptor_limit();
    state.client_log.capture_nbdkit_errors();
    TRY(install_nbdkit_guard());
    TRY(adjust_nbdkit_binding(state.options));
    TRY(state.admission.install(state.options.workers));
    TRY(state.tls.install(state.options));
    TRY_ASSIGN(state.node, Node::open(state.runtime, *state.config, state));
    return {};
  });
}

int on_after_fork() {
  return start_step([] {
    Plugin& state = plugin();
    if (stderr_is_discarded()) state.sink.set(make_log_sink(state.config->name, true));
    // The address is checked before the node starts, so that even the first status includes it.
    watch_listen_address();
    state.node->start();
    take_over_signals(stop_node, reload_node);
    state.host_watcher.start("dm-host", watch_host);
    notify_service_manager("READY=1");
    return Status();
  });
}

void on_cleanup() { std::ignore = without_exceptions(stop_node); }

}  // namespace

void add_lifecycle_callbacks(nbdkit_plugin& table) {
  table.load = defer_hangup;
  table.config = on_config;
  table.config_complete = on_config_complete;
  table.config_help = "config=FILE  (required) The node's configuration.";
  table.magic_config_key = "config";
  table.get_ready = on_get_ready;
  table.after_fork = on_after_fork;
  table.cleanup = on_cleanup;
}

}  // namespace dormouse
