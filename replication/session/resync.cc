#include "replication/session/resync.h"

#include "cache/hdd/fingerprint.h"
#include "replication/session/digest.h"
#include "replication/session/pairing.h"

namespace dormouse {
namespace {

Result<bool> was_written_here(ReplicationPort& engine, Range range) {
  TRY(engine.io.execute(IoRequest::flush()));
  return std::ranges::any_of(engine.metadata.out_of_sync(),
                             [&](Range changed) { return changed.overlaps(range); });
}

// `known_peer`: it has been this disk's mirror, and may differ where it has missed writes.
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

// For a shared disk with no serial number. A place that changes meanwhile is skipped.
Status check_shared_disk(SharedDisks& disks, PeerClient& client, const Volume& volume) {
  for (const Range place : fingerprint_ranges(volume.size_bytes())) {
    if (place.empty()) continue;
    const Range range = Range::sized(address_of(volume.id, place.begin), place.size());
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
      *request.mutable_inspect() = own;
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

void Copier::add_put(peer::Request& request, Range range, std::string data) {
  peer::Request::Put& put = *request.mutable_puts()->add_puts();
  to_wire(range, put.mutable_range());
  if (all_zero(text_bytes(data))) return;
  counters_.resync_bytes += data.size();
  put.set_data(std::move(data));
}

Status Copier::put(Range range, std::string data) {
  peer::Request request;
  add_put(request, range, std::move(data));
  return replica_.link().client.call(request, kDiskRequestLimit).status();
}

void Copier::charge(uint64_t bytes) {
  const auto rate = static_cast<double>(context_.settings.resync_bytes_per_second);
  next_copy_at_ = std::max(next_copy_at_, context_.runtime.now() - 50ms) +
                  from_seconds(static_cast<double>(bytes) / rate);
}

Result<size_t> Copier::copy_small(std::span<const Range> runs) {
  constexpr size_t kMostRuns = 128;
  constexpr Duration kLongestHold = 10ms;  // writers wait, anywhere between the runs
  // A quarter of a second's worth, so that a low rate limit is still kept to.
  const uint64_t most_bytes =
      std::min(kCopyPieceBytes, context_.settings.resync_bytes_per_second / 4);
  size_t count = 0;
  for (uint64_t bytes = 0; count < std::min(runs.size(), kMostRuns); ++count) {
    bytes += runs[count].size();
    if (bytes > most_bytes || volume_of(runs[count].begin) != volume_of(runs[0].begin)) break;
  }
  // Nor should they wait for a spin-up.
  if (count < 2 || context_.engine.status.volumes().at(runs[0].begin).disk.spindle().asleep())
    return size_t{0};

  TRY(replica_.link().closer.sleep(next_copy_at_ - context_.runtime.now()));
  const auto no_writes =
      context_.engine.contents.lock_against_writes({runs[0].begin, runs[count - 1].end});
  TRY(replica_.catch_up());
  peer::Request request;
  size_t copied = 0;
  for (const Instant deadline = context_.runtime.now() + kLongestHold;
       copied < count && context_.runtime.now() < deadline; ++copied) {
    std::string data(runs[copied].size(), '\0');
    if (!context_.engine.contents
             .read_without_caching(runs[copied], writable_bytes(data),
                                   Contents::Source::as_clients_see_it, WakeReason::resync)
             .ok())
      break;
    charge(data.size());
    add_put(request, runs[copied], std::move(data));
  }
  if (copied > 0) TRY(replica_.link().client.call(request, kDiskRequestLimit));
  return copied;
}

Status Copier::copy_piece(Range piece, bool compare_first) {
  std::string data(piece.size(), '\0');
  const Status read = context_.engine.contents.read_without_caching(
      piece, writable_bytes(data), Contents::Source::as_clients_see_it, WakeReason::resync);
  if (!read.ok()) return Status(Fault::corrupt, read.message());
  if (compare_first) {
    Result<peer::Reply> theirs = ask_digest(replica_.link().client, piece, false);
    if (theirs.ok() && theirs->data() == sha256(text_bytes(data))) return {};
  }
  return put(piece, std::move(data));
}

Result<Range> Copier::copy_some(Range range, bool compare_first) {
  TRY(replica_.link().closer.sleep(next_copy_at_ - context_.runtime.now()));
  ReplicationPort& engine = context_.engine;
  // A long hole goes in one request. It is looked for first, so that only a hole is locked long.
  const Range stretch = range.piece(range.begin, GiB);
  Range piece = range.piece(range.begin, kCopyPieceBytes);
  const bool hole = stretch != piece && engine.contents.allocated(piece).empty();
  const auto no_writes = engine.contents.lock_against_writes(hole ? stretch : piece);
  // No write to the range is on its way once the stream has caught up.
  TRY(replica_.catch_up());
  if (hole) {
    const Ranges data = engine.contents.allocated(stretch).within(stretch, 1);
    const Range zeroes{stretch.begin, data.empty() ? stretch.end : data[0].begin};
    if (!zeroes.empty()) {
      TRY(put(zeroes, {}));
      return zeroes;
    }
  }
  TRY(copy_piece(piece, compare_first));
  charge(piece.size());
  return piece;
}

}  // namespace dormouse
