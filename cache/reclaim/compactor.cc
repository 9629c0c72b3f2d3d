#include "cache/reclaim/compactor.h"

#include "cache/reclaim/relog.h"

namespace dormouse {
namespace {
// One round compacts this share of the log, at its tail.
constexpr double kWindowShare = 0.1;
// An evacuation gives up the volume's compaction_lock after this long, if the tail is waiting.
constexpr Duration kEvacuationSlice = 200ms;
}  // namespace

Compactor::Compactor(Store& store, SetCleaner& cleaner)
    : store_(store),
      cleaner_(cleaner),
      relog_lock_(store.runtime),
      pressure_(store),
      throttle_(store, pressure_),
      passes_(store, cleaner, [this] { wake(); }),
      worker_(store.runtime) {}

void Compactor::start() {
  worker_.start("dm-compaction", [this] { return step(); });
}

void Compactor::stop() {
  worker_.stop();
  passes_.join();
}

void Compactor::make_room_for(const Volume& volume) {
  passes_.note_short_of_share(volume);
  wake();
}

void Compactor::retry_soon() {
  retry_at_ = Instant();
  wake();
}

void Compactor::track_idle_cycle() {
  const Log::Position log = store_.log.position();
  const double fullness = store_.log.fullness();
  if (log.last_sequence != idle_cycle_.last_sequence || fullness < idle_cycle_.fullness)
    idle_cycle_ = {log.head, log.last_sequence, fullness};
  idle_cycle_.complete = log.tail >= idle_cycle_.end;
}

Duration Compactor::step() {
  if (const Status health = store_.stopping ? stopped() : store_.device->health(); !health.ok()) {
    store_.log.close(health);
    return 1h;
  }
  pressure_.measure_stuck_share();
  // After an idle cycle compaction pauses, but new records end the pause.
  if (idle_cycle_.complete && store_.log.position().last_sequence != idle_cycle_.last_sequence) {
    idle_cycle_ = {};
    retry_at_ = Instant();
  }
  const Instant now = store_.runtime.now();
  if (pressure_.needs_compaction() && now >= retry_at_.load()) return compact_tail();
  passes_.start_for_volumes_short_of_share();
  if (pressure_.needs_compaction()) return retry_at_.load() - now;
  return pressure_.stuck_share() > 0 ? 1s : 1h;
}

// One round: the volumes compact their entries in the window at the tail, whatever they leave is
// relogged, and a checkpoint frees the window. A round that gains nothing is followed by a pause.
Duration Compactor::compact_tail() {
  const Instant began = store_.runtime.now();
  const uint64_t tail = store_.log.position().tail;
  const double fullness_at_start = store_.log.fullness();
  const uint64_t before = store_.log.window_end(kWindowShare);
  const Duration idled = compact_volumes(before);
  Result<bool> relogged = relog(before);
  const double fullness_before_checkpoint = store_.log.fullness();
  if (store_.stopping || !store_.checkpoint().ok()) return 0s;  // step() handles both
  const Instant ended = store_.runtime.now();
  const double fullness = store_.log.fullness();
  pressure_.measure_stuck_share();
  track_idle_cycle();
  // Relogging stuck data gains nothing, unless the log also holds other data or dead space. The
  // labels and padding of frames make stuck data look a little larger. In a small log they can
  // exceed this allowance, and only a whole idle cycle reveals that.
  constexpr double kFramingAllowance = 1.08;
  const bool made_progress =
      passes_.take_progress() || (relogged.ok() && !*relogged) ||
      fullness < fullness_at_start - kWindowShare / 4 ||
      (pressure_.stuck_share() > 0 && fullness > pressure_.stuck_share() * kFramingAllowance &&
       !idle_cycle_.complete);
  if (store_.log.position().tail > tail && made_progress) {
    throttle_.note_freed(std::max(fullness_before_checkpoint - fullness, kWindowShare),
                         ended - began - idled);
    backoff_.reset();
    return 0s;
  }
  if (!relogged.ok())
    store_.runtime.warn("cannot make room in the log: {}", relogged.status().message());
  retry_at_ = ended + backoff_.next();
  return 0s;
}

// Has every volume compact its entries before position `before`. It waits for an overdue disk only
// while the room is not needed, and returns how long it waited for such disks.
Duration Compactor::compact_volumes(uint64_t before) {
  uint64_t to_start = 0;
  std::array<double, kMaxVolumes> relocated{};
  store_.log.with_index([&](const auto& index) {
    index.for_each(Range::everything(), [&](Range range, const LogEntry& entry) {
      if (entry.position < before) {
        to_start |= volume_bit(volume_of(range.begin));
      } else if (entry.relocated) {
        relocated.at(volume_of(range.begin)) += CompactionPass::relocation_cost(
            store_.log, entry.kind == RecordKind::data ? range.size() : 0);
      }
    });
  });
  // A volume may relocate only until relocated entries fill a certain share of the log. Relogged
  // entries count as relocated, but they must not drive the sound volumes to their disks. So a
  // sound volume counts only the entries of sound volumes, against the usable part of the log.
  double by_all = 0;
  double by_sound = 0;
  for (const Volume* volume : store_.volumes.all()) {
    by_all += relocated.at(volume->id);
    if (!pressure_.is_stuck(*volume)) by_sound += relocated.at(volume->id);
  }
  by_sound = pressure_.scale_to_usable_part(by_sound);
  Duration idled{};
  // Each mask has a bit for each volume. A volume that is busy with an earlier pass gets its pass
  // when that one has ended.
  for (uint64_t unfinished = to_start; !store_.stopping;) {
    const uint64_t busy = passes_.busy();
    uint64_t listed = 0;
    uint64_t overdue = 0;
    for (Volume* volume : store_.volumes.all()) {
      listed |= volume_bit(volume->id);
      if (pressure_.write_back_overdue(*volume)) overdue |= volume_bit(volume->id);
    }
    unfinished &= listed & (to_start | busy);
    const uint64_t starting = unfinished & to_start & ~busy;
    for (Volume* volume : store_.volumes.all()) {
      if ((starting & volume_bit(volume->id)) != 0)
        passes_.start(
            *volume,
            {.before = before, .relocated_share = pressure_.is_stuck(*volume) ? by_all : by_sound});
    }
    to_start &= ~starting;
    if (unfinished == 0) break;
    pressure_.measure_stuck_share();
    const bool only_disks_are_awaited = (unfinished & ~overdue) == 0;
    if (only_disks_are_awaited && pressure_.needs_compaction()) break;
    passes_.start_for_volumes_short_of_share();
    const Instant began = store_.runtime.now();
    passes_.await_change(busy | starting, 20ms);
    if (only_disks_are_awaited) idled += store_.runtime.now() - began;
  }
  return idled;
}

Result<bool> Compactor::relog(uint64_t before) {
  const IoGuard guard(relog_lock_);
  return relog_tail(store_, before);
}

Result<std::vector<Address>> Compactor::evacuate(Volume& volume, WakeReason reason,
                                                 const KeepGoing& keep_going) {
  Instant began;
  CompactionPass::Plan plan{
      .range = Range::of_volume(volume.id), .evacuating = true, .reason = reason};
  plan.keep_going = [&] {
    const bool tail_waits =
        pressure_.needs_compaction() && store_.runtime.now() - began > kEvacuationSlice;
    return !tail_waits && keep_going();
  };
  std::vector<Address> stored;
  Status status;
  ++volume.evacuations;
  // If the first sweep has made blocks whole by relocating them, a second sweep stores those
  // blocks.
  for (bool relocated = false; !plan.range.empty() && keep_going();) {
    const IoGuard guard(volume.compaction_lock);
    began = store_.runtime.now();
    Result<CompactionPass::Outcome> outcome = CompactionPass(store_, cleaner_, plan).run();
    wake();  // what the pass relocated may have filled the log
    status = outcome.status();
    if (!outcome.ok()) break;
    stored.insert(stored.end(), outcome->stored_sets.begin(), outcome->stored_sets.end());
    relocated |= outcome->relocated;
    plan.range = outcome->rest;
    if (plan.range.empty() && relocated && std::exchange(plan.may_relocate, false))
      plan.range = Range::of_volume(volume.id);
  }
  --volume.evacuations;
  TRY(status);
  return stored;
}

void Compactor::discard(const std::vector<Volume*>& volumes,
                        const std::function<Ranges()>& choose) {
  // A pass or a relogging that had already read the data would write it again, so both are locked
  // out.
  std::vector<IoGuard> guards;
  guards.reserve(volumes.size() + 1);
  for (Volume* volume : volumes) guards.emplace_back(volume->compaction_lock);
  guards.emplace_back(relog_lock_);
  const uint64_t head = store_.log.position().head;
  for (const Range range : choose()) {
    store_.sets.invalidate(range);
    store_.log.drop(range, head);
  }
  retry_at_ = Instant();
}

Status Compactor::cycle_log() {
  // A relogging in progress may still write frames with entries that have just been dropped, so the
  // head is read only after it has ended.
  IoGuard no_relogging(relog_lock_);
  const uint64_t head = store_.log.position().head;
  no_relogging.unlock();
  while (store_.log.position().tail < head) {
    const uint64_t tail = store_.log.position().tail;
    const Result<bool> relogged = relog(store_.log.window_end(kWindowShare));
    if (store_.stopping) return stopped();
    TRY(store_.checkpoint());
    if (store_.log.position().tail == tail) TRY(relogged);
  }
  return {};
}

std::vector<IoGuard> Compactor::try_pause(const Ranges& sets) {
  std::vector<IoGuard> guards;
  const Volume* held = nullptr;
  for (const Range set : sets) {
    Volume& volume = store_.volumes.at(set.begin);
    if (std::exchange(held, &volume) == &volume) continue;
    if (!guards.emplace_back(volume.compaction_lock, std::try_to_lock)) return {};
  }
  if (!guards.emplace_back(relog_lock_, std::try_to_lock)) return {};
  return guards;
}

}  // namespace dormouse
