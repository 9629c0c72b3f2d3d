// Takes charge of a node's process: its signals, its allocator and its limits. The main thread
// calls these functions while the node starts, except that any thread may call the last two.
#pragma once

#include <functional>

#include "cache/base/result.h"

namespace dormouse {

// Keeps a SIGHUP pending until take_over_signals(). Call this before there are threads.
void defer_hangup();

// After this, a signal to quit calls `stop` on a thread of its own and then ends the process,
// within 15 seconds whatever `stop` does. SIGHUP calls `reload`, on another thread. This replaces
// nbdkit's own stop, which answers clients with errors and waits for ever for idle ones.
void take_over_signals(std::function<Status()> stop, std::function<void()> reload);

// By default glibc makes eight arenas a core, and each keeps the most that it ever held. Call this
// before there are threads.
void bound_allocator();

// Raises the soft limit on descriptors, since each connection takes several.
void raise_descriptor_limit();

// Tells systemd, if it is listening: "READY=1", "STOPPING=1".
void notify_service_manager(const char* state);

bool stderr_is_discarded();

}  // namespace dormouse
