// Starts the node inside nbdkit, and stops it.
#include <sys/prctl.h>
#include <syslog.h>

#include <cstdio>

#include "server/frontend/process.h"
#include "server/plugin/callbacks.h"
#include "server/plugin/listening.h"
#include "server/plugin/nbdkit_errors.h"
#include "server/plugin/nbdkit_guard.h"
#include "server/plugin/state.h"

namespace dormouse {
namespace {

// This is enough for a peer's session, a compaction and several commands at once.
constexpr size_t kReservedThreads = 24;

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
    state.options = NbdkitOptions::of_this_process();
    // nbdkit 1.32 sets exit-with-parent even when it was not asked to.
    if (!state.options.exit_with_parent) prctl(PR_SET_PDEATHSIG, 0);
    NodeProcess& process = state.process.emplace(state.config.value(), kReservedThreads);
    capture_nbdkit_errors(process.client_log());
    TRY(install_nbdkit_guard());
    TRY(adjust_nbdkit_binding(state.options));
    TRY(state.admission.emplace(process.runtime(), process.admission())
            .install(state.options.workers));
    TRY(process.credentials().open(state.options.tls_psk, state.options.tls_certificates));
    TRY(state.tls.emplace(process.credentials()).install());
    return process.open();
  });
}

int on_after_fork() {
  return start_step([] {
    node_process().start(plugin().options.address, nbdkit_listen_addresses());
    return Status();
  });
}

void on_cleanup() {
  std::ignore = without_exceptions([] { return node_process().stop(); });
}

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
