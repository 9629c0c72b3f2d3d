// The plugin's callbacks, in three groups. Each function here fills in its group's part of the
// table that plugin.cc gives to nbdkit.
#pragma once

#define NBDKIT_API_VERSION 2
#include <nbdkit-plugin.h>

namespace dormouse {

// Starting and stopping the node. nbdkit calls these on its main thread.
void add_lifecycle_callbacks(nbdkit_plugin& table);
// Admitting a client and describing its export. nbdkit calls these on the client's own thread.
void add_connection_callbacks(nbdkit_plugin& table);
// Reads, writes and the other requests. nbdkit calls these on many worker threads at once. A write
// is durable on return if it had FUA, and otherwise once a later flush has returned.
void add_request_callbacks(nbdkit_plugin& table);

}  // namespace dormouse
