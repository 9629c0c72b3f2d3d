// Turns nbdkit's requests into NbdCommands, and runs each on the worker thread that brought it.
#include <cerrno>

#include "server/frontend/client_request.h"
#include "server/plugin/callbacks.h"
#include "server/plugin/state.h"

namespace dormouse {
namespace {

using Kind = NbdCommand::Kind;

NbdCommand make_command(Kind kind, uint32_t count, uint64_t offset, uint32_t nbdkit_flags,
                        const void* data = nullptr) {
  NbdCommand command{kind, Range::sized(offset, count)};
  if ((nbdkit_flags & NBDKIT_FLAG_FUA) != 0) command.flags |= LIBNBD_CMD_FLAG_FUA;
  if ((nbdkit_flags & NBDKIT_FLAG_FAST_ZERO) != 0) command.flags |= LIBNBD_CMD_FLAG_FAST_ZERO;
  if ((nbdkit_flags & NBDKIT_FLAG_REQ_ONE) != 0) command.flags |= LIBNBD_CMD_FLAG_REQ_ONE;
  if (kind == Kind::zero && (nbdkit_flags & NBDKIT_FLAG_MAY_TRIM) == 0)
    command.flags |= LIBNBD_CMD_FLAG_NO_HOLE;
  // A command has one span for both directions. The data of a write is only read.
  if (data != nullptr) command.data = {static_cast<std::byte*>(const_cast<void*>(data)), count};
  return command;
}

// Returns 0 or an errno value.
int execute(Client& client, NbdCommand& command) {
  ClientRequest request(node_process(), client, command);
  if (const std::optional<int> answer = request.begin()) return *answer;
  return request.end(without_exceptions([&] { return client.port.execute(request.io()); }));
}

// `extents` is given only for block status.
int serve_request(void* handle, NbdCommand command, nbdkit_extents* extents = nullptr) {
  int error = 0;
  const Status outcome = without_exceptions([&] {
    error = execute(client_of(handle), command);
    if (error != 0 || extents == nullptr) return Status();
    uint64_t offset = command.range.begin;
    for (const NbdExtent& extent : extents_in_whole_sectors(command)) {
      if (nbdkit_add_extent(extents, offset, extent.length, extent.state) != 0) error = EIO;
      offset += extent.length;
    }
    return Status();
  });
  if (outcome.ok() && error == 0) return 0;
  nbdkit_set_error(outcome.ok() ? error : EIO);
  return -1;
}

static_assert(NBDKIT_EXTENT_HOLE == LIBNBD_STATE_HOLE && NBDKIT_EXTENT_ZERO == LIBNBD_STATE_ZERO);

template <Kind kKind, class Data>
int on_transfer(void* handle, Data* data, uint32_t count, uint64_t offset, uint32_t flags) {
  return serve_request(handle, make_command(kKind, count, offset, flags, data));
}

template <Kind kKind>
int on_range(void* handle, uint32_t count, uint64_t offset, uint32_t flags) {
  return serve_request(handle, make_command(kKind, count, offset, flags));
}

int on_flush(void* handle, uint32_t /*flags*/) { return serve_request(handle, {Kind::flush}); }

int on_extents(void* handle, uint32_t count, uint64_t offset, uint32_t flags,
               nbdkit_extents* extents) {
  return serve_request(handle, make_command(Kind::block_status, count, offset, flags), extents);
}

}  // namespace

void add_request_callbacks(nbdkit_plugin& table) {
  table.pread = on_transfer<Kind::read, void>;
  table.pwrite = on_transfer<Kind::write, const void>;
  table.flush = on_flush;
  table.trim = on_range<Kind::trim>;
  table.zero = on_range<Kind::zero>;
  table.extents = on_extents;
  table.cache = on_range<Kind::cache>;
}

}  // namespace dormouse
