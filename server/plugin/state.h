// The plugin's global state, which it needs because nbdkit's callbacks take no context. The
// start-up callbacks fill in every member before there are clients. From then on, any thread may
// use them.
#pragma once

#include <optional>

#include "server/frontend/node_process.h"
#include "server/plugin/nbdkit_admission.h"
#include "server/plugin/nbdkit_options.h"
#include "server/plugin/nbdkit_tls.h"

namespace dormouse {

struct Plugin {
  std::optional<Config> config;
  NbdkitOptions options;
  std::optional<NodeProcess> process;
  std::optional<NbdkitAdmission> admission;
  std::optional<NbdkitTls> tls;
};

// The state is never destroyed, because other threads may be running when the process exits.
inline Plugin& plugin() {
  static auto* const kInstance = new Plugin;
  return *kInstance;
}

inline NodeProcess& node_process() { return plugin().process.value(); }
inline Client& client_of(void* handle) { return *static_cast<Client*>(handle); }

}  // namespace dormouse
