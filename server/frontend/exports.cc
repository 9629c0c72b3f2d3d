#include "server/frontend/exports.h"

#include <algorithm>

namespace dormouse {
namespace {

constexpr Duration kGatewayFenceLimit = 500ms;

bool is_allowed(const std::vector<Subnet>& allow, const sockaddr_storage& address) {
  if (allow.empty() || address.ss_family == AF_UNIX) return true;
  return address.ss_family != AF_UNSPEC &&
         std::ranges::any_of(allow, [&](const Subnet& subnet) { return subnet.contains(address); });
}

}  // namespace

Status check_may_connect(NodeProcess& process, const ClientAddress& peer) {
  TRY(process.gate().admit());
  if (is_allowed(process.config().allow, peer.address)) return {};
  Status refusal = fail(Fault::refused, "it is not in node.allow");
  log_refusal(process, peer, refusal);
  return refusal;
}

std::vector<std::string> export_names(const NodeProcess& process) {
  const auto config = process.node().config();
  std::vector<std::string> names;
  for (const VolumeConfig& volume : config->volumes) names.push_back(volume.name);
  return names;
}

Result<Client*> open_export(NodeProcess& process, const std::string& asked_name, int socket,
                            Instant first_asked_at) {
  TRY_ASSIGN(const Term term, process.gate().admit());
  const auto config = process.node().config();
  const ExportName name = config->find_volume(asked_name) != nullptr
                              ? ExportName{asked_name}
                              : ExportName::parse(asked_name);
  const VolumeConfig* settings =
      name.volume.empty() ? &config->volumes.front() : config->find_volume(name.volume);
  const Volume* volume = settings != nullptr
                             ? process.node().engine().status().volumes().find(settings->name)
                             : nullptr;
  if (volume == nullptr) return fail(Fault::invalid, "there is no export \"{}\"", name.volume);

  TRY(process.admission().enter());
  Client* client = nullptr;
  const Status added = without_exceptions([&]() -> Status {
    TRY_ASSIGN(client, process.clients().add(*volume, settings->read_only,
                                             process.node().pair().port(term), name.tag, socket));
    return {};
  });
  if (client != nullptr) return client;
  process.admission().leave();
  TRY(added);
  if (process.runtime().now() > first_asked_at + kGatewayFenceLimit)
    return fail(Fault::not_serving, "the gateway's earlier writes are still in progress");
  return nullptr;
}

void close_export(NodeProcess& process, const Client& client) {
  process.clients().remove(&client);
  process.admission().leave();
}

void log_refusal(NodeProcess& process, const ClientAddress& peer, const Status& why) {
  if (!why.is(Fault::not_serving))
    process.client_log().note(
        fmt::format("{} was refused: {}", peer.name_for_log(), why.message()));
}

ExportLabel label_of(const NodeProcess& process, const Client& client) {
  const Pair::History history = process.node().pair().history();
  return {history.origin + checksum(text_bytes(client.volume.name), 0),
          history.flushed,
          history.unflushed,
          history.epoch,
          process.run_id() + client.port.term(),
          !client.volume.disk.info().zeroes_quickly};
}

}  // namespace dormouse
