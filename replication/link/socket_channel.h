// Channels and listeners over Asio stream sockets of any address family. TCP and Unix sockets share
// this code, and only this folder includes it. Each call on such a channel runs on the caller's
// thread, because a mirrored write should not pay for a trip through an event loop.
#pragma once

#include <asio/generic/stream_protocol.hpp>
#include <memory>

#include "replication/link/channel.h"

namespace dormouse {

using SocketAddress = asio::generic::stream_protocol::endpoint;

// Blocks for at most `limit`.
Result<std::shared_ptr<Channel>> connect_socket(Runtime& runtime, const SocketAddress& address,
                                                Duration limit);
// Fails with Fault::timeout if the host does not have the address, since the address may yet come.
Result<std::unique_ptr<Listener>> listen_on_socket(Runtime& runtime, const SocketAddress& address);

}  // namespace dormouse
