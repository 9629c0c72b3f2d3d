// Lets nbdkit's clients in, and tells them about their exports.
#include "server/frontend/exports.h"
#include "server/plugin/callbacks.h"
#include "server/plugin/nbdkit_guard.h"
#include "server/plugin/state.h"
#include "server/protocol/nbd_request.h"

namespace dormouse {
namespace {

ClientAddress current_client_address() {
  ClientAddress peer;
  nbdkit_peer_name(reinterpret_cast<sockaddr*>(&peer.address), &peer.size);
  return peer;
}

// nbdkit's own ip filter is not used, because it cannot parse an address of a family for which the
// machine has no interface at that moment.
int on_preconnect(int /*read_only*/) {
  set_negotiating(true);
  const Status outcome = without_exceptions(
      [] { return check_may_connect(node_process(), current_client_address()); });
  return outcome.ok() ? 0 : -1;
}

int on_list_exports(int /*read_only*/, int /*is_tls*/, nbdkit_exports* exports) {
  for (const std::string& name : export_names(node_process())) {
    if (nbdkit_add_export(exports, name.c_str(), nullptr) != 0) return -1;
  }
  return 0;
}

const char* on_default_export(int /*read_only*/, int /*is_tls*/) {
  return nbdkit_strdup_intern(export_names(node_process()).front().c_str());
}

Status open_for_current_client(Client*& client) {
  NodeProcess& process = node_process();
  if (process.config().uses_tls() && nbdkit_is_tls() != 1)
    return fail(Fault::refused, "it does not use TLS; start nbdkit with --tls=require");
  // Without its socket a client could not be dropped, and would be sent errors at a failover.
  const int socket = current_client_socket();
  if (socket < 0) return fail(Fault::refused, "nbdkit's --oldstyle and --single are not supported");
  TRY(plugin().admission.value().reserve_workers());
  for (const Instant began = process.runtime().now();; process.runtime().sleep(1ms)) {
    TRY_ASSIGN(client, open_export(process, nbdkit_export_name(), socket, began));
    if (client != nullptr) return {};
  }
}

void* on_open(int /*read_only*/) {
  Client* client = nullptr;
  std::ignore = without_exceptions([&] {
    const Status opened = open_for_current_client(client);
    if (!opened.ok()) log_refusal(node_process(), current_client_address(), opened);
    return Status();
  });
  if (client == nullptr) plugin().admission.value().release_workers();
  set_negotiating(client == nullptr);
  return client;
}

void on_close(void* handle) {
  close_export(node_process(), client_of(handle));
  plugin().admission.value().release_workers();
  // A client that only asked about the export goes on negotiating.
  set_negotiating(true);
}

const char* on_export_description(void* handle) {
  return nbdkit_strdup_intern(label_of(node_process(), client_of(handle)).text().c_str());
}

// These sizes never depend on the devices, so that both nodes tell clients the same.
int on_block_size(void* /*handle*/, uint32_t* minimum, uint32_t* preferred, uint32_t* maximum) {
  *minimum = 1;
  *preferred = kPageBytes;
  *maximum = kMaxNbdRequestBytes;
  return 0;
}

}  // namespace

void add_connection_callbacks(nbdkit_plugin& table) {
  const auto yes = [](void*) { return 1; };
  table.preconnect = on_preconnect;
  table.list_exports = on_list_exports;
  table.default_export = on_default_export;
  table.open = on_open;
  table.close = on_close;
  table.export_description = on_export_description;
  table.get_size = [](void* handle) {
    return static_cast<int64_t>(client_of(handle).volume.size_bytes());
  };
  table.block_size = on_block_size;
  table.can_write = [](void* handle) { return client_of(handle).read_only ? 0 : 1; };
  table.can_multi_conn = yes;
  table.can_fast_zero = yes;
  table.can_fua = [](void*) { return NBDKIT_FUA_NATIVE; };
  table.can_cache = [](void*) { return NBDKIT_CACHE_NATIVE; };
}

}  // namespace dormouse
