// The plugin's global state. nbdkit's callbacks take no context, so this folder is the only place
// in Dormouse that has any. The start-up callbacks fill in `config`, `options` and `node` before
// there are clients. From then on, any thread may use every member.
#pragma once

#include <memory>
#include <mutex>
#include <optional>

#include "server/node/node.h"
#include "server/plugin/admission.h"
#include "server/plugin/clients.h"
#include "server/plugin/nbdkit_tls.h"

namespace dormouse {

struct Plugin final : FrontEnd {
  void drop_clients() override { clients.drop_all(); }
  Result<std::string> reload_credentials() override { return tls.reload(); }
  Problems problems() const override {
    Problems all;
    for (const Problems& some : {address_problems.get(), tls.problems(), admission.problems()})
      all.insert(all.end(), some.begin(), some.end());
    return all;
  }

  std::optional<Config> config;
  NbdkitOptions options;
  Shared<LogSink> sink;
  ThreadReserve runtime{
      [this](Severity severity, const std::string& message) { sink.get()(severity, message); }};
  const uint64_t run_id = runtime.random();  // makes the terms of each run differ
  ClientLog client_log{runtime};
  Admission admission{runtime, client_log};
  NbdkitTls tls;
  Clients clients{runtime};
  Shared<Problems> address_problems;
  Worker host_watcher{runtime};
  std::unique_ptr<Node> node;
  std::once_flag stop_once;
};

// The state is never destroyed, because other threads may be running when the process exits.
inline Plugin& plugin() {
  static auto* const kInstance = new Plugin;
  return *kInstance;
}

inline Gate& gate() { return plugin().node->pair().gate(); }
inline Client& client_of(void* handle) { return *static_cast<Client*>(handle); }

// No exception may reach nbdkit, which is C.
template <class Body>
Status without_exceptions(Body body) {
  try {
    return body();
  } catch (const std::exception& error) {
    return {Fault::io, error.what()};
  }
}

}  // namespace dormouse
