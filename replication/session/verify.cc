#include "replication/session/verify.h"

#include "replication/session/digest.h"
#include "replication/session/peer_reads.h"

namespace dormouse {
namespace {

constexpr uint64_t kSectorBytes = 512;

class Verifier {
 public:
  Verifier(PairContext& context, Replica& replica, const VerifyOptions& options)
      : engine_(context.engine),
        shared_disks_(context.settings.shared_disks),
        replica_(replica),
        options_(options) {}

  Status compare(Range piece, RangeSet& differing) {
    const auto no_writes = engine_.contents.lock_against_writes(piece);
    TRY(replica_.catch_up());
    const Buffer ours(piece.size());
    const bool readable = read_own(piece, ours.span()).ok();
    Result<peer::Reply> digest = ask_digest(replica_.link().client, piece, true);
    if (readable && digest.ok() && digest->data() == sha256(ours.span())) return {};

    for (const Range page : Pieces(piece, kPageBytes)) {
      TRY_ASSIGN(const Ranges parts, comparable(page));
      for (const Range part : parts) {
        const MutableBytes mine = piece.slice(ours.span(), part);
        Result<std::string> theirs = replica_.fetch(part, true);
        TRY(replica_.link().closer.status());
        // The range may have been written back meanwhile, and the standby may have dropped it.
        if (!theirs.ok() && shared_disks_ && !all_dirty(part)) continue;
        if (!theirs.ok() || (!readable && !read_own(part, mine).ok())) {
          differing.add(part);
          continue;
        }
        for (const Range sector : Pieces(part, kSectorBytes)) {
          if (!same_bytes(part.slice(mine, sector), part.slice(text_bytes(*theirs), sector)))
            differing.add(sector);
        }
      }
    }
    return {};
  }

  // Writes the piece again on both nodes. This node's copy is used, unless that is unreadable or
  // the operator prefers the peer's.
  Status repair(Range piece) {
    const auto good_copy = [&](MutableBytes out) -> Status {
      TRY(replica_.link().closer.status());
      const Status own = engine_.contents.read_without_caching(
          piece, out, Contents::Source::as_clients_see_it, WakeReason::operator_request);
      if (own.ok() && !options_.prefer_peer) return {};
      Result<std::string> theirs = replica_.fetch(piece, false);
      // A broken link does not make the peer's copy the bad one.
      TRY(replica_.link().closer.status());
      if (theirs.ok()) copy_bytes(out, text_bytes(*theirs));
      return theirs.ok() || own.ok() ? Status() : theirs.status();
    };
    return engine_.contents.rewrite(piece, good_copy, &replica_);
  }

 private:
  bool all_dirty(Range range) const { return engine_.contents.dirty(range).gaps(range).empty(); }

  // With a shared disk the standby has only the bytes that were written, where this node may have
  // made a whole block dirty. If the standby has none of the block, this returns the whole page,
  // so that the fetch fails and the page counts as different.
  Result<Ranges> comparable(Range page) {
    if (!shared_disks_) return Ranges{page};
    const Range block = page.widen(engine_.status.geometry().block_bytes)
                            .clip(engine_.status.volumes().at(page.begin).range());
    TRY_ASSIGN(const Ranges theirs, ask_allocated(replica_.link().client, block));
    RangeSet held;
    held.add(theirs);
    return held.empty() ? Ranges{page} : held.within(page);
  }

  Status read_own(Range range, MutableBytes out) {
    return engine_.contents.read_without_caching(range, out, Contents::Source::disk_unless_dirty,
                                                 WakeReason::operator_request);
  }

  ReplicationPort& engine_;
  const bool shared_disks_;
  Replica& replica_;
  const VerifyOptions options_;
};

}  // namespace

Result<VerifyFindings> verify(PairContext& context, Replica* replica, const VerifyOptions& options,
                              const Progress& progress) {
  ReplicationPort& engine = context.engine;
  VerifyFindings findings;
  const uint64_t dropped_before = engine.status.usage().corrupt_clean_blocks;
  RangeSet differing;
  Status scrubbed;
  if (replica != nullptr) {
    peer::Request request;
    request.mutable_scrub();
    TRY_ASSIGN(const peer::Reply reply, replica->link().client.call(request, kNoLimit, [&] {
      scrubbed = engine.contents.scrub();
    }));
    differing.add(from_wire(reply.ranges()));
  } else {
    scrubbed = engine.contents.scrub();
  }
  TRY(scrubbed);
  findings.dropped_clean_blocks = engine.status.usage().corrupt_clean_blocks - dropped_before;
  differing.add(engine.contents.lost_ranges());
  if (replica == nullptr) {
    findings.remaining = differing.within();
    return findings;
  }

  // Nodes that share their disks can differ only in what is dirty.
  RangeSet wanted;
  for (const Volume* volume : engine.status.volumes().all()) {
    if (context.settings.shared_disks) {
      wanted.add(engine.contents.dirty(volume->range()).within());
      continue;
    }
    TRY_ASSIGN(const Ranges theirs, ask_allocated(replica->link().client, volume->range()));
    for (const Range range : theirs) wanted.add(range.clip(volume->range()));
    wanted.add(engine.contents.allocated(volume->range()).within());
  }
  Verifier verifier(context, *replica, options);
  for (const Range run : wanted.within()) {
    for (const Range piece : Pieces(run, kCopyPieceBytes)) {
      if (!progress(wanted.bytes() - findings.compared_bytes))
        return fail(Fault::refused, "cancelled");
      TRY(verifier.compare(piece, differing));
      findings.compared_bytes += piece.size();
    }
  }
  for (const Volume* volume : engine.status.volumes().all()) {
    for (const Range run : differing.within(volume->range())) {
      // Each page is repaired by itself. Otherwise one bad sector would decide which node's copy
      // of the neighbouring pages wins.
      for (const Range piece : Pieces(run, kPageBytes)) {
        append_range(
            options.repair && verifier.repair(piece).ok() ? findings.repaired : findings.remaining,
            piece);
      }
    }
  }
  if (!findings.repaired.empty()) TRY(replica->flush());
  return findings;
}

}  // namespace dormouse
