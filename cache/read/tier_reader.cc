#include "cache/read/tier_reader.h"

namespace dormouse {

TierReader::Missing TierReader::read_cached(Range window, MutableBytes out, const Ranges& wanted,
                                            SetStore::Want want) {
  RangeSet lost;
  Ranges rest = store_.ring.overlay(wanted, [&](Range part, RecordKind kind, Bytes bytes) {
    kind == RecordKind::data ? copy_bytes(window.slice(out, part), bytes)
                             : fill_zero(window.slice(out, part));
  });
  if (!rest.empty()) rest = read_log(window, out, rest, lost);
  if (!rest.empty()) rest = read_sets(window, out, rest, want, lost);
  if (!rest.empty()) rest = without_newly_lost(rest, lost);
  Missing missing{std::move(rest), lost.within()};
  if (!lost.empty()) store_.report_corrupt(missing.lost);
  return missing;
}

Ranges TierReader::read_log(Range window, MutableBytes out, const Ranges& wanted, RangeSet& lost) {
  for (;;) {
    std::vector<LogExtent> extents;
    Ranges rest = store_.log.with_index([&](const auto& index) {
      return index.overlay(wanted, [&](Range part, const LogEntry& entry) {
        extents.push_back({part, entry});
      });
    });
    bool moved = false;
    for (const auto& [part, entry] : extents) {
      const Status outcome = store_.log.read({part, entry}, window.slice(out, part));
      moved |= outcome.is(Fault::refused);
      if (!outcome.ok()) lost.add(part);
    }
    // If the tail has passed an extent during the read, the data is elsewhere by now, so the index
    // is asked again.
    if (!moved) return rest;
    lost = {};
  }
}

Ranges TierReader::read_sets(Range window, MutableBytes out, const Ranges& wanted,
                             SetStore::Want want, RangeSet& lost) {
  const Geometry& geometry = store_.geometry;
  RangeSet absent;
  for (const Range range : wanted) {
    for (const Range part : Pieces(range, geometry.set_bytes)) {
      const Range blocks = part.widen(geometry.block_bytes);
      const Buffer bounce = blocks == part ? Buffer() : Buffer(blocks.size());
      const SetStore::Found found =
          store_.sets.read(blocks, blocks == part ? window.slice(out, part) : bounce.span(), want);
      if (blocks != part) copy_bytes(window.slice(out, part), blocks.slice(bounce.span(), part));
      for (const Range run : found.absent) absent.add(run.clip(part));
      for (const Range run : found.corrupt) lost.add(run.clip(part));
      if (want == SetStore::Want::all) store_.sets.touch(part.begin);
    }
  }
  return absent.within();
}

// A loss is the only thing that moves up a tier: compaction logs a corrupt block as lost, and may
// then drop the block from its set. A reader that looked at the log before and at the set
// afterwards would go to the disk for old data, so it looks at the log once more.
Ranges TierReader::without_newly_lost(const Ranges& absent, RangeSet& lost) {
  RangeSet rest;
  rest.add(absent);
  store_.log.with_index([&](const auto& index) {
    for (const Range range : absent) {
      index.for_each(range, [&](Range part, const LogEntry& entry) {
        if (entry.kind != RecordKind::lost) return;
        lost.add(part);
        rest.remove(part);
      });
    }
  });
  return rest.within();
}

Status TierReader::read_disk(Range window, MutableBytes out, const Ranges& absent,
                             WakeReason reason, bool keep) {
  const Range blocks =
      Range{absent.front().begin, absent.back().end}.widen(store_.geometry.block_bytes);
  TRY_ASSIGN(const auto data, filler_.read(blocks, reason, keep));
  for (const Range part : absent)
    copy_bytes(window.slice(out, part), blocks.slice(data->span(), part));
  return {};
}

RangeSet TierReader::data_in(Range range) {
  RangeSet data;
  const auto classify = [&](Range part, RecordKind kind) {
    if (!reads_as_zero(kind)) data.add(part);
  };
  Ranges rest = store_.ring.overlay(
      {range}, [&](Range part, RecordKind kind, Bytes) { classify(part, kind); });
  rest = store_.log.with_index([&](const auto& index) {
    return index.overlay(rest,
                         [&](Range part, const LogEntry& entry) { classify(part, entry.kind); });
  });
  if (rest.empty()) return data;
  RangeSet below;
  below.add(store_.sets.blocks(range, SetStore::Want::dirty_only));
  below.add(store_.volumes.at(range.begin).disk.allocated(range));
  for (const Range part : rest) data.add(below.within(part));
  return data;
}

Ranges TierReader::lost_ranges() {
  const IoGuard guard(recheck_lock_);
  RangeSet lost;
  for (const Range reported : store_.take_corrupt_ranges()) {
    for (const Range piece : Pieces(reported, MiB)) {
      const Buffer scratch(piece.size());
      lost.add(read_cached(piece, scratch.span(), {piece}, SetStore::Want::dirty_only).lost);
    }
  }
  return lost.within();
}

Status TierReader::scrub() {
  RangeSet held;
  store_.log.with_index([&](const auto& index) {
    index.for_each(Range::everything(), [&](Range part, const LogEntry& entry) {
      if (!reads_as_zero(entry.kind)) held.add(part);
    });
  });
  const Buffer scratch(std::max(store_.geometry.set_bytes, MiB));
  for (const Range run : held.within()) {
    for (const Range piece : Pieces(run, MiB)) {
      if (store_.stopping) return stopped();
      read_cached(piece, scratch.span(0, piece.size()), {piece}, SetStore::Want::dirty_only);
    }
  }
  for (const Address address : store_.sets.hottest_sets(UINT64_MAX)) {
    if (store_.stopping) return stopped();
    const Range set = store_.sets.set_of(address);
    store_.report_corrupt(
        store_.sets.read(set, scratch.span(0, set.size()), SetStore::Want::all).corrupt);
  }
  return {};
}

}  // namespace dormouse
