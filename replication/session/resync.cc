#include "replication/session/resync.h"

#include "replication/session/pairing.h"

namespace dormouse {
namespace {

// An interrupted resync repeats this much at most.
constexpr uint64_t kBytesBetweenFlushes = 32 * MiB;
constexpr size_t kRunsBetweenFlushes = 1024;
constexpr Duration kUnreadableRetryInterval = 1s;

// Returns the part of a volume about which the out-of-sync maps say nothing. With shared disks that
// is all of it, unless the standby is still a member, since a node that joins drops its cache.
Range part_to_copy_afresh(const peer::Report& own, const peer::Report& other,
                          const std::string& name, Range volume, bool standby_is_member) {
  if (!own.shared_disks()) return untracked_part(own, other, name);
  return standby_is_member ? Range() : volume;
}

}  // namespace

Status Resync::exchange_differences(const peer::Report& other, bool peer_is_member) {
  peer::Request request;
  request.mutable_differences();
  Status synced;
  TRY_ASSIGN(const peer::Reply reply, replica_.link().client.call(request, kDiskRequestLimit, [&] {
    synced = engine_.io.execute(IoRequest::flush());
  }));
  TRY(synced);

  RangeSet theirs;
  theirs.add(from_wire(reply.ranges()));
  Ranges unknown;
  Ranges added;
  for (const peer::VolumeReport& entry : own_.volumes()) {
    const Range volume = engine_.status.volumes().numbered(entry.id()).range();
    const Range untracked = part_to_copy_afresh(own_, other, entry.name(), volume, peer_is_member);
    const Ranges ours = untracked.empty()
                            ? Ranges()
                            : (own_.shared_disks() ? engine_.contents.dirty(untracked)
                                                   : engine_.contents.allocated(untracked))
                                  .within();
    unknown.push_back(untracked);
    for (const Ranges& ranges : {ours, theirs.within(volume)})
      added.insert(added.end(), ranges.begin(), ranges.end());
  }
  TRY(hooks_.unless_ended([&] {
    engine_.metadata.mark_in_sync(unknown);
    engine_.metadata.mark_out_of_sync(added);
    return pair_state_.update([&](peer::PairState& state) {
      record_pairings(state, own_, other, true);
      state.set_may_overwrite_peer(false);
      state.set_served_unwitnessed(false);
    });
  }));
  request.mutable_clear_differences();
  return replica_.link().client.call(request, kDiskRequestLimit).status();
}

Status Resync::copy_differences(bool peer_is_complete) {
  RangeSet outside;
  outside.add(Range::everything());
  for (const Volume* volume : engine_.status.volumes().all()) outside.remove(volume->range());
  const auto mark_in_sync = [&](const Ranges& ranges) {
    return hooks_.unless_ended([&] {
      engine_.metadata.mark_in_sync(ranges);
      // A map that has widened its runs may reach beyond the volumes.
      engine_.metadata.mark_in_sync(outside.within());
      bytes_left_ = engine_.metadata.out_of_sync_bytes();
      return Status();
    });
  };
  TRY(mark_in_sync({}));
  hooks_.on_copy_begun();

  const peer::PairState state = pair_state_.state();
  while (engine_.metadata.out_of_sync_bytes() > 0) {
    TRY_ASSIGN(const Round round, copy_round(state, peer_is_complete));
    // This flushes our own log too, since what was copied may have been only in memory here.
    TRY(replica_.flush());
    TRY(mark_in_sync(round.copied));
    hooks_.on_round_done(round.unreadable.within("the resync cannot finish"));
    if (round.copied.empty()) TRY(replica_.link().closer.sleep(kUnreadableRetryInterval));
  }
  return {};
}

Result<Resync::Round> Resync::copy_round(const peer::PairState& state, bool peer_is_complete) {
  Round round;
  uint64_t copied_bytes = 0;
  const auto note_copied = [&](Range piece) {
    append_range(round.copied, piece);
    copied_bytes += piece.size();
    bytes_left_ -= piece.size();
  };
  Ranges runs = engine_.metadata.out_of_sync(kRunsBetweenFlushes);
  for (std::span rest(runs); !rest.empty() && copied_bytes < kBytesBetweenFlushes;) {
    Range& run = rest.front();
    const peer::Pairing* pairing = find_pairing(state, engine_.status.volumes().at(run.begin).name);
    const bool compare_first = pairing != nullptr && pairing->first_copy() && !own_.shared_disks();
    TRY_ASSIGN(const size_t count, compare_first ? size_t{0} : copier_.copy_small(rest));
    for (const Range small : rest.first(count)) note_copied(small);
    rest = rest.subspan(count);
    if (count > 0) continue;

    Result<Range> done = copier_.copy_some(run, compare_first);
    if (!done.ok() && !done.status().is(Fault::corrupt)) return done.status();
    const Range piece = done.ok() ? *done : run.piece(run.begin, kCopyPieceBytes);
    if ((run.begin = piece.end) == run.end) rest = rest.subspan(1);
    if (done.ok()) {
      note_copied(piece);
      continue;
    }
    round.unreadable = done.status();
    // A repaired piece is copied in the next round. The damage may be in a write that is still
    // waiting for the peer. The peer has only the older data, so that write must not be answered.
    if (peer_is_complete) std::ignore = replica_.repair(piece, hooks_.disown_held_writes);
  }
  return round;
}

RangeSet standby_differences(ReplicationPort& engine, const peer::Report& own,
                             const peer::Report& active, const Ranges& out_of_sync,
                             const PairStateStore& pair_state) {
  RangeSet found;
  found.add(out_of_sync);
  for (const Volume* volume : engine.status.volumes().all()) {
    const bool member = pair_state.state().membership().standby() == own.node();
    const Range untracked = part_to_copy_afresh(own, active, volume->name, volume->range(), member);
    found.remove(untracked);
    if (!own.shared_disks() && !untracked.empty())
      found.add(engine.contents.allocated(untracked).within());
  }
  return found;
}

}  // namespace dormouse
