// Turns nbdkit's requests into IoRequests, and runs each on the worker thread that brought it.
#include <cerrno>

#include "server/plugin/callbacks.h"
#include "server/plugin/state.h"

namespace dormouse {
namespace {

Range range_of(const Client& client, uint32_t count, uint64_t offset) {
  return Range::sized(address_of(client.volume.id, offset), count);
}
bool fua(uint32_t flags) { return (flags & NBDKIT_FLAG_FUA) != 0; }

// Runs one request and records its latency. A client takes any error reply as final, so if the node
// has stopped serving, the client is dropped instead. It then sees a lost connection and tries the
// other node.
template <class Body>
int serve_request(void* handle, Operation operation, Body body) {
  const Status outcome = without_exceptions([&] {
    const Instant began = plugin().runtime.now();
    Client& client = client_of(handle);
    Status served = without_exceptions([&] { return body(client); });
    plugin().node->latencies().of(operation).record(plugin().runtime.now() - began);
    if (served.is(Fault::not_serving)) {
      client.drop();
    } else if (!served.ok()) {
      plugin().runtime.warn("a request to \"{}\" failed: {}", client.volume.name, served.message());
    }
    return served;
  });
  if (outcome.ok()) return 0;
  nbdkit_set_error(outcome.is(Fault::no_space) ? ENOSPC : EIO);
  return -1;
}

int on_pread(void* handle, void* data, uint32_t count, uint64_t offset, uint32_t /*flags*/) {
  return serve_request(handle, Operation::read, [&](Client& client) {
    return client.port.execute(
        IoRequest::read(range_of(client, count, offset), {static_cast<std::byte*>(data), count}));
  });
}

int on_pwrite(void* handle, const void* data, uint32_t count, uint64_t offset, uint32_t flags) {
  return serve_request(handle, Operation::write, [&](Client& client) {
    const Bytes bytes(static_cast<const std::byte*>(data), count);
    return client.change([&] {
      return client.port.execute(
          IoRequest::write(range_of(client, count, offset), bytes, fua(flags)));
    });
  });
}

int on_flush(void* handle, uint32_t /*flags*/) {
  return serve_request(handle, Operation::flush,
                       [](Client& client) { return client.port.execute(IoRequest::flush()); });
}

// A zero takes only a record in the log, so it is fast unless its answer must wait for the disk.
bool zero_is_fast(const Volume& volume, uint32_t flags) {
  const bool waits_for_disk =
      volume.mode != WriteMode::write_back || (fua(flags) && plugin().config->pair.volatile_cache);
  return !waits_for_disk || volume.disk.info().zeroes_quickly;
}

int on_zero(void* handle, uint32_t count, uint64_t offset, uint32_t flags) {
  // Only a request for a fast zero may be declined. For any other, nbdkit would write the zeroes
  // itself, and nbdkit 1.32 stops doing that after 64 MiB.
  if ((flags & NBDKIT_FLAG_FAST_ZERO) != 0 && !zero_is_fast(client_of(handle).volume, flags)) {
    nbdkit_set_error(ENOTSUP);
    return -1;
  }
  return serve_request(handle, Operation::zero, [&](Client& client) {
    const bool may_unmap = (flags & NBDKIT_FLAG_MAY_TRIM) != 0;
    return client.change([&] {
      return client.port.execute(
          IoRequest::zero(range_of(client, count, offset), may_unmap, fua(flags)));
    });
  });
}

// A trim is only advice, so it is ignored where following it would mean writing zeroes to the disk.
int on_trim(void* handle, uint32_t count, uint64_t offset, uint32_t flags) {
  if (!client_of(handle).volume.disk.info().zeroes_quickly) return 0;
  return on_zero(handle, count, offset, flags | NBDKIT_FLAG_MAY_TRIM);
}

int on_extents(void* handle, uint32_t count, uint64_t offset, uint32_t flags,
               nbdkit_extents* extents) {
  return serve_request(handle, Operation::other, [&](Client& client) -> Status {
    // The range is limited, so that a client which asks for one extent at a time does not cause a
    // scan of gigabytes for each.
    const bool one = (flags & NBDKIT_FLAG_REQ_ONE) != 0;
    const Range range = range_of(client, count, offset)
                            .piece(address_of(client.volume.id, offset), one ? 256 * MiB : 8 * GiB);
    RangeSet exact;
    TRY(client.port.execute(IoRequest::block_status(range, exact)));
    // QEMU rounds a hole that ends within a sector up, and would skip the data after it.
    RangeSet data;
    for (const Range run : exact.within()) data.add(run.widen(512));
    Address at = range.begin;
    const auto add_until = [&](Address end, uint32_t type) {
      const Range extent{std::exchange(at, end), end};
      return extent.empty() ||
             nbdkit_add_extent(extents, offset_of(extent.begin), extent.size(), type) == 0;
    };
    constexpr uint32_t kHole = NBDKIT_EXTENT_HOLE | NBDKIT_EXTENT_ZERO;
    bool added = true;
    for (const Range run : data.within(range))
      added = added && add_until(run.begin, kHole) && add_until(run.end, 0);
    return added && add_until(range.end, kHole) ? Status() : fail(Fault::io, "cannot list extents");
  });
}

int on_cache(void* handle, uint32_t count, uint64_t offset, uint32_t /*flags*/) {
  return serve_request(handle, Operation::other, [&](Client& client) {
    return client.port.execute(IoRequest::prefetch(range_of(client, count, offset)));
  });
}

}  // namespace

void add_request_callbacks(nbdkit_plugin& table) {
  table.pread = on_pread;
  table.pwrite = on_pwrite;
  table.flush = on_flush;
  table.trim = on_trim;
  table.zero = on_zero;
  table.extents = on_extents;
  table.cache = on_cache;
}

}  // namespace dormouse
