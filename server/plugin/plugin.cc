// The nbdkit plugin's entry point. The plugin is a thin adapter between nbdkit and a Node.
#include "server/plugin/callbacks.h"

namespace dormouse {
namespace {

nbdkit_plugin describe_plugin() {
  nbdkit_plugin table{};
  table.name = "dormouse";
  table.longname = "Dormouse: hard disks behind a mirrored write-back cache";
  table.version = DORMOUSE_VERSION;
  add_lifecycle_callbacks(table);
  add_connection_callbacks(table);
  add_request_callbacks(table);
  return table;
}

nbdkit_plugin registration = describe_plugin();

}  // namespace
}  // namespace dormouse

#define THREAD_MODEL NBDKIT_THREAD_MODEL_PARALLEL
#pragma GCC visibility push(default)
NBDKIT_REGISTER_PLUGIN(dormouse::registration)
#pragma GCC visibility pop
