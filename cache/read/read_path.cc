#include "cache/read/read_path.h"

namespace dormouse {
namespace {

// Requests are worked through in pieces, which bounds both buffers and the time a range is locked.
constexpr uint64_t kReadPieceBytes = MiB;

Ranges overlap(const Ranges& ranges, Range other) {
  Ranges found;
  for (const Range range : ranges) append_range(found, range.clip(other));
  return found;
}

}  // namespace

Status ReadPath::read(Range range, MutableBytes out) {
  activity_.note_request();
  Volume& volume = store_.volumes.at(range.begin);
  for (Address at = range.begin; at < range.end;) {
    Range part = range.piece(at, kPageBytes);
    if (pages_.read(part, range.slice(out, part))) {
      volume.read_from_memory.add(part.size());
    } else {
      part = range.piece(at, kReadPieceBytes);
      if (!ssd_hits_.read(part, range.slice(out, part)))
        TRY(read_missed(volume, part, range.slice(out, part)));
    }
    at = part.end;
  }
  return {};
}

bool ReadPath::try_read(Range range, MutableBytes out) {
  // Copying more than this would hold up the other requests on the caller's thread.
  if (range.size() > kReadPieceBytes) return false;
  for (const Range part : Pieces(range, kPageBytes)) {
    if (!pages_.read(part, range.slice(out, part))) return false;
  }
  activity_.note_request();
  store_.volumes.at(range.begin).read_from_memory.add(range.size());
  return true;
}

bool ReadPath::is_cached(Range range) {
  RangeSet cached = store_.dirty(range);
  cached.add(store_.sets.blocks(range, SetStore::Want::all));
  return cached.gaps(range).empty();
}

// Reads whole pages so that they can be kept, but wakes a disk, or fails, only for the bytes asked.
Status ReadPath::read_missed(Volume& volume, Range range, MutableBytes out) {
  const Range window = range.widen(kPageBytes);
  const bool suits_devices =
      window == range && reinterpret_cast<uintptr_t>(out.data()) % kPageBytes == 0;
  const Buffer bounce = suits_devices ? Buffer() : Buffer(window.size());
  const MutableBytes buffer = suits_devices ? out : bounce.span();
  const auto guard = page_locks_.share(window);
  Ranges missed;
  for (const Range page : Pieces(window, kPageBytes)) {
    if (!pages_.read(page, window.slice(buffer, page))) append_range(missed, page);
  }
  const TierReader::Missing missing =
      reader_.read_cached(window, buffer, missed, SetStore::Want::all);
  TRY(store_.volumes.fail_if_lost(overlap(missing.lost, range)));

  RangeSet unknown;
  unknown.add(missing.lost);
  const Ranges needed = overlap(missing.absent, range);
  if (!needed.empty() && volume.disk.down()) TRY(volume.disk.health());
  if (!needed.empty()) on_disk_read_(volume, range);
  if (needed.empty()) {
    unknown.add(missing.absent);
  } else if (!reader_
                  .read_disk(window, buffer, missing.absent, WakeReason::read_miss,
                             worth_keeping(range))
                  .ok()) {
    // The bad sector may lie in what was read only to be kept.
    for (const Range part : needed)
      TRY(volume.disk.read(part, window.slice(buffer, part), WakeReason::read_miss));
    unknown.add(missing.absent);
  }
  if (!suits_devices) copy_bytes(out, window.slice(buffer, range));
  for (const Range run : missed) {
    for (const Range page : Pieces(run, kPageBytes)) {
      if (unknown.empty() || unknown.within(page).empty())
        pages_.fill(page.begin, window.slice(buffer, page));
    }
  }
  const uint64_t below_memory = total_bytes(overlap(missed, range));
  volume.read_from_memory.add(range.size() - below_memory);
  volume.read_from_ssd.add(below_memory - total_bytes(needed));
  volume.read_from_disk.add(total_bytes(needed));
  return {};
}

// A sequential scan may replace the colder half of the sets, and the rest of it is not kept. A
// second scan finds the first part cached, and so keeps the next part.
bool ReadPath::worth_keeping(Range missed) {
  const Geometry& geometry = store_.geometry;
  return miss_streams_.note(missed) <= geometry.set_count * geometry.set_bytes / 2 ||
         store_.sets.usage().free_sets > 2 * free_set_floor_;
}

Status ReadPath::prefetch(Range range) {
  const Buffer scratch(std::min(range.size(), kReadPieceBytes));
  for (const Range piece : Pieces(range, kReadPieceBytes)) {
    if (store_.stopping || store_.volumes.at(range.begin).disk.spindle().asleep()) break;
    TRY(read(piece, scratch.span(0, piece.size())));
    filler_.write_queued();
  }
  return {};
}

Status ReadPath::read_without_caching(Range range, MutableBytes out, SetStore::Want want,
                                      WakeReason reason) {
  Ranges below_memory;
  for (const Range part : Pieces(range, kPageBytes)) {
    if (want != SetStore::Want::all || !pages_.read(part, range.slice(out, part), false))
      append_range(below_memory, part);
  }
  const TierReader::Missing missing = reader_.read_cached(range, out, below_memory, want);
  TRY(store_.volumes.fail_if_lost(missing.lost));
  if (missing.absent.empty() || reader_.read_disk(range, out, missing.absent, reason, false).ok())
    return {};
  // The bad sector may lie between the parts that are needed.
  for (const Range part : missing.absent)
    TRY(store_.volumes.at(range.begin).disk.read(part, range.slice(out, part), reason));
  return {};
}

Ranges ReadPath::unreadable(Range range) {
  RangeSet found;
  for (const Range piece : Pieces(range, kReadPieceBytes)) {
    const Buffer scratch(piece.size());
    const auto guard = page_locks_.share(piece.widen(kPageBytes));
    const TierReader::Missing missing =
        reader_.read_cached(piece, scratch.span(), {piece}, SetStore::Want::all);
    found.add(missing.lost);
    Disk& disk = store_.volumes.at(range.begin).disk;
    const auto fails = [&](Range part) {
      return disk.read(part, scratch.span(0, part.size()), WakeReason::read_miss).is(Fault::io);
    };
    for (const Range run : missing.absent) {
      for (const Range page : Pieces(fails(run) ? run : Range(), kPageBytes)) {
        if (fails(page)) found.add(page);
      }
    }
  }
  return found.within();
}

bool ReadPath::read_pages_if_newest(Range range, std::optional<uint64_t> position,
                                    MutableBytes out) {
  for (const Range piece : Pieces(range, kMaxPayloadBytes)) {
    if (!read_piece_if_newest(piece, position, range.slice(out, piece))) return false;
  }
  return true;
}

// DRAM pages always hold the newest contents. Those are the contents that the caller wants only if
// no write is in progress, and no newer record for the range lies in the ring or the log.
bool ReadPath::read_piece_if_newest(Range range, std::optional<uint64_t> position,
                                    MutableBytes out) {
  return page_locks_.unless_written(range, [&] {
    bool newest = true;
    store_.ring.overlay({range}, [&](Range, RecordKind, Bytes) { newest = false; });
    const Ranges gaps = store_.log.with_index([&](const auto& index) {
      return index.overlay(
          {range}, [&](Range, const LogEntry& entry) { newest &= entry.position == position; });
    });
    newest &= gaps.empty() || !position;
    for (const Range part : Pieces(range, kPageBytes))
      newest = newest && pages_.read(part, range.slice(out, part), false);
    return newest;
  });
}

}  // namespace dormouse
