// Decides which clients may connect to a node and which exports they get. Both NBD servers use
// these functions. Any thread may call them, and none of them waits.
#pragma once

#include <string>
#include <vector>

#include "server/frontend/node_process.h"

namespace dormouse {

// Fails unless the node is serving and node.allow has the address. It logs the latter refusal.
Status check_may_connect(NodeProcess& process, const ClientAddress& peer);

// The first is the default export.
std::vector<std::string> export_names(const NodeProcess& process);

// Returns null while a gateway's earlier connections are still being fenced. The caller then tries
// again shortly, with the same `first_asked_at`, and gets a failure if that takes too long. A
// client that is returned stays valid until close_export().
Result<Client*> open_export(NodeProcess& process, const std::string& asked_name, int socket,
                            Instant first_asked_at);
// Requires that none of the client's requests is in progress.
void close_export(NodeProcess& process, const Client& client);
// Logs nothing for a node that is merely not serving, since gateways probe the standby.
void log_refusal(NodeProcess& process, const ClientAddress& peer, const Status& why);

ExportLabel label_of(const NodeProcess& process, const Client& client);

}  // namespace dormouse
