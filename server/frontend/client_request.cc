#include "server/frontend/client_request.h"

#include <cerrno>

namespace dormouse {
namespace {

Operation metric_of(IoOperation operation) {
  switch (operation) {
    case IoOperation::read:
      return Operation::read;
    case IoOperation::write:
      return Operation::write;
    case IoOperation::zero:
      return Operation::zero;
    case IoOperation::flush:
      return Operation::flush;
    default:
      return Operation::other;
  }
}

}  // namespace

std::optional<int> ClientRequest::begin() {
  // A trim is only advice, so it is ignored where it would mean writing zeroes to the disk.
  if (command_.kind == NbdCommand::Kind::trim && !client_.volume.disk.info().zeroes_quickly)
    return 0;
  // Only a request for a fast zero may be declined. For any other, nbdkit would write the zeroes
  // itself, and nbdkit 1.32 stops doing that after 64 MiB.
  if (command_.has(LIBNBD_CMD_FLAG_FAST_ZERO) && !zero_is_fast()) return ENOTSUP;
  io_ = translate();
  began_ = process_.runtime().now();
  if (!changes_data()) return std::nullopt;
  // The count rises before the check, so a gateway's fence either sees this change or prevents it.
  ++client_.changes_in_progress;
  if (client_.dropped) return end(fail(Fault::not_serving, "the client has been dropped"));
  return std::nullopt;
}

IoRequest ClientRequest::translate() {
  const Range range =
      Range::sized(address_of(client_.volume.id, command_.range.begin), command_.range.size());
  const bool fua = command_.has(LIBNBD_CMD_FLAG_FUA);
  switch (command_.kind) {
    case NbdCommand::Kind::read:
      return IoRequest::read(range, command_.data);
    case NbdCommand::Kind::write:
      return IoRequest::write(range, command_.data, fua);
    case NbdCommand::Kind::zero:
    case NbdCommand::Kind::trim:
      return IoRequest::zero(range, !command_.has(LIBNBD_CMD_FLAG_NO_HOLE), fua);
    case NbdCommand::Kind::cache:
      return IoRequest::prefetch(range);
    case NbdCommand::Kind::block_status: {
      // The range is limited, so that a client which asks for one extent at a time does not cause a
      // scan of gigabytes for each.
      const uint64_t limit = command_.has(LIBNBD_CMD_FLAG_REQ_ONE) ? 256 * MiB : 8 * GiB;
      return IoRequest::block_status(range.piece(range.begin, limit), allocated_);
    }
    case NbdCommand::Kind::flush:
      break;
  }
  return IoRequest::flush();
}

bool ClientRequest::changes_data() const {
  return io_.operation == IoOperation::write || io_.operation == IoOperation::zero;
}

// A zero takes only a record in the log, so it is fast unless its answer must wait for the disk.
bool ClientRequest::zero_is_fast() const {
  const bool waits_for_disk =
      client_.volume.mode != WriteMode::write_back ||
      (command_.has(LIBNBD_CMD_FLAG_FUA) && process_.config().pair.volatile_cache);
  return !waits_for_disk || client_.volume.disk.info().zeroes_quickly;
}

int ClientRequest::end(const Status& outcome) {
  if (changes_data()) --client_.changes_in_progress;
  Runtime& runtime = process_.runtime();
  process_.node().latencies().of(metric_of(io_.operation)).record(runtime.now() - began_);
  if (outcome.ok()) {
    if (io_.operation == IoOperation::block_status) list_extents();
    return 0;
  }
  if (outcome.is(Fault::not_serving)) {
    client_.drop();
    return ESHUTDOWN;
  }
  runtime.warn("a request to \"{}\" failed: {}", client_.volume.name, outcome.message());
  return outcome.is(Fault::no_space) ? ENOSPC : EIO;
}

void ClientRequest::list_extents() {
  constexpr uint32_t kHole = LIBNBD_STATE_HOLE | LIBNBD_STATE_ZERO;
  Address at = io_.range.begin;
  const auto add_until = [&](Address end, uint32_t state) {
    if (end > at)
      command_.extents.push_back({static_cast<uint32_t>(end - std::exchange(at, end)), state});
  };
  for (const Range run : allocated_.within(io_.range)) {
    add_until(run.begin, kHole);
    add_until(run.end, 0);
  }
  add_until(io_.range.end, kHole);
}

}  // namespace dormouse
