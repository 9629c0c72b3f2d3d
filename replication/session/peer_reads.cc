#include "replication/session/peer_reads.h"

#include "replication/session/digest.h"

namespace dormouse {

Result<peer::Reply> ask_digest(PeerClient& client, Range range, bool bypass_clean) {
  peer::Request request;
  to_wire(range, request.mutable_digest()->mutable_range());
  request.mutable_digest()->set_bypass_clean(bypass_clean);
  return client.call(request, kDiskRequestLimit);
}

Result<Ranges> ask_allocated(PeerClient& client, Range range) {
  peer::Request request;
  to_wire(range, request.mutable_allocated());
  TRY_ASSIGN(const peer::Reply reply, client.call(request, kDiskRequestLimit));
  return from_wire(reply.ranges());
}

Result<peer::Reply> answer_read(PairContext& context, const Translation& translation,
                                const peer::Request& request) {
  ReplicationPort& engine = context.engine;
  peer::Reply reply;
  if (request.has_allocated()) {
    TRY_ASSIGN(const Range range, translation.inward(from_wire(request.allocated())));
    const RangeSet held = context.settings.shared_disks ? engine.contents.dirty(range)
                                                        : engine.contents.allocated(range);
    *reply.mutable_ranges() = translation.outward(held.within());
    return reply;
  }
  if (!request.has_digest() && !request.has_fetch()) return fail(Fault::invalid, "unknown request");
  const peer::Request::Read& wanted = request.has_digest() ? request.digest() : request.fetch();
  TRY_ASSIGN(const Range range, translation.inward(from_wire(wanted.range())));
  if (range.size() > kCopyPieceBytes)
    return fail(Fault::invalid, "the peer asked for too much at once");

  std::string data(range.size(), '\0');
  const auto no_writes = engine.contents.lock_against_writes(range);
  const auto source = wanted.bypass_clean() ? Contents::Source::disk_unless_dirty
                                            : Contents::Source::as_clients_see_it;
  const bool checking_shared_disk = context.settings.shared_disks && request.session() == 0;
  const Status read = checking_shared_disk
                          ? engine.shared_disks.read_while_offline(range, writable_bytes(data))
                          : engine.contents.read_without_caching(range, writable_bytes(data),
                                                                 source, WakeReason::resync);
  if (!read.ok()) return Status(Fault::corrupt, read.message());
  reply.set_all_zero(all_zero(text_bytes(data)));
  reply.set_data(request.has_digest() ? sha256(text_bytes(data)) : std::move(data));
  return reply;
}

}  // namespace dormouse
