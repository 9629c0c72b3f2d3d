#include "replication/session/copier.h"

#include "replication/session/digest.h"
#include "replication/session/peer_reads.h"

namespace dormouse {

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
  // One lock covers all the runs and the gaps between them, and writers wait for that lock.
  constexpr Duration kLongestHold = 10ms;
  // A request carries at most a quarter of a second's worth, so that a low rate limit still holds.
  const uint64_t most_bytes =
      std::min(kCopyPieceBytes, context_.settings.resync_bytes_per_second / 4);
  size_t count = 0;
  for (uint64_t bytes = 0; count < std::min(runs.size(), kMostRuns); ++count) {
    bytes += runs[count].size();
    if (bytes > most_bytes || volume_of(runs[count].begin) != volume_of(runs[0].begin)) break;
  }
  // Writers must not wait behind the lock while a disk spins up.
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
  // A long hole goes in one request. The test for a hole comes before the lock, so that a long
  // range is locked only if it starts with a hole.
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
