#include "replication/session/block_release.h"

namespace dormouse {
namespace {
constexpr Duration kReleaseInterval = 200ms;
}  // namespace

Status keep_releasing_blocks(ReplicationPort& engine, SessionLink& link,
                             const std::function<void(const Status&)>& on_release) {
  for (;;) {
    TRY(link.closer.sleep(kReleaseInterval));
    peer::Request request;
    request.mutable_dirty_ranges();
    TRY_ASSIGN(const peer::Reply reply, link.client.call(request, kDiskRequestLimit));
    if (reply.short_of_space()) engine.maintenance.write_back_soon(WakeReason::space);
    const Ranges held = from_wire(reply.ranges());
    if (held.empty()) continue;
    RangeSet clean;
    clean.add(held);
    for (const Range range : engine.contents.dirty(Range::everything()).within())
      clean.remove(range);
    if (clean.empty()) continue;
    *request.mutable_release() = to_wire(clean.within(Range::everything(), kMaxOutOfSyncRuns));
    on_release(link.client.call(request, kDiskRequestLimit).status());
  }
}

void BlockReleaser::note_write(Range range) {
  const Lock lock(mutex_);
  written_since_listing_.add(range);
}

Result<peer::Reply> BlockReleaser::list_dirty() {
  {
    const Lock lock(mutex_);
    written_since_listing_ = {};
  }
  RangeSet held;
  for (const Range range : engine_.contents.dirty(Range::everything()).within())
    held.add(range.widen(engine_.status.geometry().block_bytes));
  peer::Reply reply;
  *reply.mutable_ranges() = translation_.outward(held.within());
  reply.set_short_of_space(engine_.shared_disks.short_of_space());
  return reply;
}

Status BlockReleaser::release(const Ranges& theirs) {
  RangeSet clean;
  for (const Range range : theirs) {
    TRY_ASSIGN(Range ours, translation_.inward(range));
    // Nothing lies past a volume's end, so its last block counts as whole.
    if (ours.end == engine_.status.volumes().at(ours.begin).range().end)
      ours.end = round_up(ours.end, engine_.status.geometry().block_bytes);
    clean.add(ours);
  }
  const auto unchanged_blocks = [&] {
    const Lock lock(mutex_);
    for (const Range range : written_since_listing_.within()) clean.remove(range);
    Ranges blocks;
    for (const Range range : clean.within())
      append_range(blocks, range.narrow(engine_.status.geometry().block_bytes));
    return blocks;
  };
  for (const Volume* volume : engine_.status.volumes().all()) {
    if (const Status proof = prove_shared(*volume, unchanged_blocks()); !proof.ok())
      return {Fault::corrupt, proof.message()};
  }
  return engine_.shared_disks.drop_blocks(unchanged_blocks);
}

// Two blank disks pass the disk check even if they are different disks. So before the standby first
// drops data of a volume, it makes sure that it can read that data from its own disk.
Status BlockReleaser::prove_shared(const Volume& volume, const Ranges& released) {
  const peer::PairState state = pair_state_.state();
  const peer::Pairing* pairing = find_pairing(state, volume.name);
  if (pairing != nullptr && pairing->proven_shared()) return {};
  for (const Range run : released) {
    const Range block = run.piece(run.begin, kPageBytes).clip(volume.range());
    const Buffer cached(block.size());
    const Buffer on_disk(block.size());
    const auto no_writes = engine_.contents.lock_against_writes(block);
    if (block.empty() ||
        !engine_.contents
             .read_without_caching(block, cached.span(), Contents::Source::as_clients_see_it,
                                   WakeReason::resync)
             .ok() ||
        all_zero(cached.span()))
      continue;
    TRY(engine_.shared_disks.read_while_offline(block, on_disk.span()));
    if (!same_bytes(cached.span(), on_disk.span())) {
      return fail(Fault::refused,
                  "what the active wrote to volume \"{}\" is not on the standby's disk; a shared "
                  "pair needs one disk",
                  volume.name);
    }
    return pair_state_.update([&](peer::PairState& next) {
      for (peer::Pairing& entry : *next.mutable_pairings()) {
        if (entry.volume() == volume.name) entry.set_proven_shared(true);
      }
    });
  }
  return {};
}

}  // namespace dormouse
