#include "cache/write/write_path.h"

namespace dormouse {
namespace {

// Copying more than this would hold up the other requests on the caller's thread.
constexpr uint64_t kMaxImmediateBytes = 128 * KiB;

// Clients may not write while a volume has the wrong disk. If the operator decides to keep that
// disk as it is, all dirty data has to be given up.
Status check_writable(const Volume& volume, const Mirror* mirror) {
  if (volume.disk.state() != Disk::State::wrong || (mirror != nullptr && mirror->from_peer()))
    return {};
  return volume.disk.health();
}

}  // namespace

Status WritePath::write(Range range, Bytes data, Mirror* mirror) {
  TRY(store_.device->health());
  Volume& volume = store_.volumes.at(range.begin);
  TRY(check_writable(volume, mirror));
  for (const Range piece : Pieces(range, store_.shares.max_write_bytes(volume))) {
    TRY(append(RecordKind::data, piece, range.slice(data, piece), mirror));
  }
  volume.written.add(range.size());
  return {};
}

std::optional<uint64_t> WritePath::try_write(Range range, Bytes data) {
  Volume& volume = store_.volumes.at(range.begin);
  const uint64_t largest = std::min(kMaxImmediateBytes, store_.shares.max_write_bytes(volume));
  if (range.empty() || range.size() > largest || volume.disk.impaired() ||
      !store_.device->health().ok() || compactor_.throttle().pause_is_due())
    return std::nullopt;
  activity_.note_request();
  std::optional<uint64_t> sequence;
  {
    const Shares::Reservation claim(store_.shares, volume, log_weight(RecordKind::data, range));
    if (!claim) return std::nullopt;
    const auto guard = page_locks_.try_exclude(range.widen(kPageBytes));
    if (!guard.held()) return std::nullopt;
    sequence = store_.ring.try_append(range, data);
    if (!sequence) return std::nullopt;
    update_pages(RecordKind::data, range, data, volume.mode);
  }
  compactor_.throttle().count_write(range.size());
  committer_.schedule_commit();
  volume.written.add(range.size());
  return sequence;
}

Status WritePath::zero(Range range, RecordKind kind, Mirror* mirror) {
  TRY(store_.device->health());
  if (range.empty()) return {};
  TRY(check_writable(store_.volumes.at(range.begin), mirror));
  return append(kind, range, {}, mirror);
}

Status WritePath::rewrite(Range range, const std::function<Status(MutableBytes)>& produce,
                          Mirror* mirror) {
  const Buffer data(range.size());
  return append(RecordKind::data, range, data.span(), mirror, [&] { return produce(data.span()); });
}

Status WritePath::append(RecordKind kind, Range range, Bytes data, Mirror* mirror,
                         const std::function<Status()>& once_locked) {
  activity_.note_request();
  compactor_.throttle().delay_write(data.size());
  Volume& volume = store_.volumes.at(range.begin);
  Shares& shares = store_.shares;
  std::optional<Instant> waiting_since;
  const auto may_wait = [&] {
    if (!waiting_since) waiting_since = store_.runtime.now();
    return keep_waiting(volume, *waiting_since, mirror);
  };
  // An impaired volume is compacted early, so that data which the sets can still take does not
  // use up its share of the log.
  if (volume.disk.impaired() && shares.log_used(volume, 0.5)) compactor_.make_room_for(volume);
  const WriteMode mode = volume.mode;
  uint64_t sequence = 0;
  {
    std::optional<Shares::Reservation> reservation;
    while (!reservation.emplace(shares, volume, log_weight(kind, range))) {
      reservation.reset();
      TRY(store_.device->health());
      TRY(may_wait());
      shares.sets_used(volume) ? cleaner_.make_room_for(volume) : compactor_.make_room_for(volume);
      store_.runtime.sleep(poll_interval(store_.runtime.now() - waiting_since.value()));
    }
    const auto guard = page_locks_.exclude(range.widen(kPageBytes));
    if (once_locked) TRY(once_locked());
    TRY_ASSIGN(sequence, store_.ring.append(kind, range, data, std::cref(may_wait)));
    update_pages(kind, range, data, mode);
  }
  committer_.schedule_commit();
  // The pages are unlocked by now. A write that is held for an absent peer would otherwise block
  // the resync that releases it.
  return mirror != nullptr ? mirror->confirm(sequence) : Status();
}

void WritePath::update_pages(RecordKind kind, Range range, Bytes data, WriteMode mode) {
  if (kind == RecordKind::data)
    pages_.write(range, data, mode != WriteMode::write_around);
  else
    pages_.zero(range);
}

// Called before each short wait of a write that has found no room since `since`. A failure ends the
// wait.
Status WritePath::keep_waiting(const Volume& volume, Instant since, Mirror* mirror) {
  if (store_.stopping) return stopped();
  committer_.hurry();
  if (mirror != nullptr) TRY(mirror->still_wanted());
  if (store_.runtime.now() - since < volume.disk.io_timeout() || !store_.shares.saturated(volume))
    return {};
  const Status health = volume.disk.health();
  return fail(Fault::io, "volume \"{}\" has filled its share of the cache, and {}", volume.name,
              health.ok() ? "its disk is too slow" : "its disk takes nothing: " + health.message());
}

}  // namespace dormouse
