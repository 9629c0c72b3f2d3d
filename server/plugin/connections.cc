// Decides which clients may connect, and tells them about their exports.
#include <algorithm>

#include "server/plugin/callbacks.h"
#include "server/plugin/nbdkit_guard.h"
#include "server/plugin/state.h"
#include "server/protocol/nbd_request.h"

namespace dormouse {
namespace {

std::string client_name_for_log() {
  sockaddr_storage address{};
  socklen_t size = sizeof address;
  const bool known = nbdkit_peer_name(reinterpret_cast<sockaddr*>(&address), &size) == 0;
  const std::string host = known ? numeric_host_of(address, size) : "";
  return host.empty() ? "a client" : "the client at " + host;
}

// nbdkit's own ip filter is not used, because it cannot parse an address of a family for which the
// machine has no interface at that moment.
bool is_allowed(const std::vector<Subnet>& allow) {
  sockaddr_storage address{};
  socklen_t size = sizeof address;
  if (allow.empty()) return true;
  if (nbdkit_peer_name(reinterpret_cast<sockaddr*>(&address), &size) != 0) return false;
  return address.ss_family == AF_UNIX ||
         std::any_of(allow.begin(), allow.end(),
                     [&](const Subnet& subnet) { return subnet.contains(address); });
}

int on_preconnect(int /*read_only*/) {
  set_negotiating(true);
  const Status outcome = without_exceptions([] {
    TRY(gate().admit());
    if (is_allowed(plugin().config->allow)) return Status();
    plugin().client_log.note(
        fmt::format("{} was refused: it is not in node.allow", client_name_for_log()));
    return fail(Fault::refused, "not allowed");
  });
  return outcome.ok() ? 0 : -1;
}

int on_list_exports(int /*read_only*/, int /*is_tls*/, nbdkit_exports* exports) {
  const auto config = plugin().node->config();
  for (const VolumeConfig& volume : config->volumes) {
    if (nbdkit_add_export(exports, volume.name.c_str(), nullptr) != 0) return -1;
  }
  return 0;
}

const char* on_default_export(int /*read_only*/, int /*is_tls*/) {
  return nbdkit_strdup_intern(plugin().node->config()->volumes.front().name.c_str());
}

Result<Client*> open_export() {
  Plugin& state = plugin();
  TRY_ASSIGN(const Term term, gate().admit());
  const auto config = state.node->config();
  if (config->uses_tls() && nbdkit_is_tls() != 1)
    return fail(Fault::refused, "it does not use TLS; start nbdkit with --tls=require");
  const std::string asked = nbdkit_export_name();
  const ExportName name =
      config->find_volume(asked) != nullptr ? ExportName{asked} : ExportName::parse(asked);
  const VolumeConfig* settings =
      name.volume.empty() ? &config->volumes.front() : config->find_volume(name.volume);
  const Volume* volume =
      settings != nullptr ? state.node->engine().status().volumes().find(settings->name) : nullptr;
  if (volume == nullptr) return fail(Fault::invalid, "there is no export \"{}\"", name.volume);

  TRY(state.admission.enter());
  Client* client = nullptr;
  const Status added = without_exceptions([&]() -> Status {
    TRY_ASSIGN(client, state.clients.add(*volume, settings->read_only, GatedPort(gate(), term),
                                         name.tag, current_client_socket()));
    return {};
  });
  if (added.ok()) return client;
  state.admission.leave();
  return added;
}

void* on_open(int /*read_only*/) {
  Client* client = nullptr;
  std::ignore = without_exceptions([&] {
    Result<Client*> opened = open_export();
    if (opened.ok()) {
      client = *opened;
    } else if (!opened.status().is(Fault::not_serving)) {
      plugin().client_log.note(
          fmt::format("{} was refused: {}", client_name_for_log(), opened.status().message()));
    }
    return Status();
  });
  set_negotiating(client == nullptr);
  return client;
}

void on_close(void* handle) {
  plugin().clients.remove(&client_of(handle));
  plugin().admission.leave();
  // A client that only asked about the export goes on negotiating.
  set_negotiating(true);
}

const char* on_export_description(void* handle) {
  const Pair::History history = plugin().node->pair().history();
  const uint64_t volume = history.origin + checksum(text_bytes(client_of(handle).volume.name), 0);
  return nbdkit_strdup_intern(ExportLabel{volume, history.flushed, history.unflushed, history.epoch,
                                          plugin().run_id + client_of(handle).port.term(),
                                          !client_of(handle).volume.disk.info().zeroes_quickly}
                                  .text()
                                  .c_str());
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
