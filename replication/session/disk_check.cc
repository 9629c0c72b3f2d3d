#include "replication/session/disk_check.h"

#include "cache/hdd/fingerprint.h"
#include "replication/session/digest.h"
#include "replication/session/peer_reads.h"

namespace dormouse {
namespace {

Result<bool> was_written_here(ReplicationPort& engine, Range range) {
  TRY(engine.io.execute(IoRequest::flush()));
  return std::ranges::any_of(engine.metadata.out_of_sync(),
                             [&](Range written) { return written.overlaps(range); });
}

// A `known_peer` has been this disk's mirror before, so it may differ where it has missed writes.
Status check_mirrored_disk(PairContext& context, PeerClient& client, const Volume& volume,
                           const std::string& peer_name, bool known_peer,
                           std::atomic<uint64_t>& bytes_left) {
  TRY_ASSIGN(const Ranges allocated, ask_allocated(client, volume.range()));
  bytes_left = total_bytes(allocated);
  const Buffer ours(kCopyPieceBytes);
  for (const Range run : allocated) {
    for (const Range piece : Pieces(run.clip(volume.range()), kCopyPieceBytes)) {
      TRY_ASSIGN(const peer::Reply theirs, ask_digest(client, piece, false));
      bytes_left -= piece.size();
      if (theirs.all_zero()) continue;
      const auto no_writes = context.engine.contents.lock_against_writes(piece);
      TRY(context.engine.contents.read_without_caching(piece, ours.span(0, piece.size()),
                                                       Contents::Source::as_clients_see_it,
                                                       WakeReason::resync));
      if (sha256(ours.span(0, piece.size())) == theirs.data()) continue;
      TRY_ASSIGN(const bool excused, known_peer ? was_written_here(context.engine, piece) : false);
      if (excused) continue;
      return fail(
          Fault::refused,
          "node \"{}\" holds other data in {}. Nothing was written. If its disk is the right "
          "one, promote that node instead; to destroy its data, run `dormouse promote` here "
          "with --overwrite-peer",
          peer_name, context.engine.status.volumes().describe({piece}));
    }
  }
  return {};
}

// Compares samples of a shared disk that has no serial number. A sample that changes during the
// comparison is skipped.
Status check_shared_disk(SharedDisks& disks, PeerClient& client, const Volume& volume) {
  for (const Range sample : fingerprint_ranges(volume.size_bytes())) {
    if (sample.empty()) continue;
    const Range range = Range::sized(address_of(volume.id, sample.begin), sample.size());
    const Buffer before(range.size());
    const Buffer after(range.size());
    TRY(disks.read_while_offline(range, before.span()));
    TRY_ASSIGN(const peer::Reply theirs, ask_digest(client, range, true));
    TRY(disks.read_while_offline(range, after.span()));
    if (!same_bytes(before.span(), after.span()) || sha256(after.span()) == theirs.data()) continue;
    return fail(Fault::refused,
                "the nodes see different disks behind volume \"{}\"; a shared pair needs one disk",
                volume.name);
  }
  return {};
}

}  // namespace

Status check_peer_disks(PairContext& context, Closer& closer, const peer::Report& own,
                        const peer::Report& other, std::atomic<uint64_t>& bytes_left) {
  PeerClient client(context, closer, 0, context.settings.timeout);
  bool introduced = false;
  for (const peer::VolumeReport& entry : own.volumes()) {
    const bool same_disk =
        !entry.disk().empty() && entry.disk() == find_volume(other, entry.name())->disk();
    if (is_accepted_mirror(own, other, entry.name()) || (own.shared_disks() && same_disk)) continue;
    if (!std::exchange(introduced, true)) {
      peer::Request request;
      *request.mutable_begin_disk_check() = own;
      TRY(client.call(request, context.settings.timeout));
    }
    const Volume& volume = context.engine.status.volumes().numbered(entry.id());
    const peer::Pairing* pairing = find_pairing(own.state(), entry.name());
    const bool known_peer = pairing != nullptr && pairing->tracked() &&
                            pairing->own_binding() == entry.binding() &&
                            pairing->peer_node() == other.node();
    TRY(own.shared_disks()
            ? check_shared_disk(context.engine.shared_disks, client, volume)
            : check_mirrored_disk(context, client, volume, other.name(), known_peer, bytes_left));
  }
  return {};
}

}  // namespace dormouse
