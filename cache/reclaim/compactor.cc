#include "cache/reclaim/compactor.h"

#include "cache/reclaim/relog.h"

namespace dormouse {
namespace {
constexpr double kWindowShare = 0.1;
constexpr uint64_t kLanes = 3;
// Writers are slowed from the first mark, and held to the rate of compaction at the second.
constexpr double kPaceFrom = 0.62;
constexpr double kPaceFullyAt = 0.77;
constexpr Duration kLongestPause = 100ms;
// How long emptying a volume may keep the tail waiting.
constexpr Duration kEmptyingSlice = 200ms;
// How long a volume's disk may keep the tail waiting, when other volumes need the room.
constexpr Duration kPatienceWithDisk = 200ms;
// Above this the largest frame may not fit, however much of the log is stuck.
constexpr double kAlwaysCompactAbove = 0.72;

uint64_t bit_of(VolumeId volume) { return uint64_t{1} << volume; }

// Scales a share of the log as if clients had only what `stuck_share` leaves them.
double share_of_rest(double share, double stuck_share) {
  return share / (Log::kClientLimit - std::min(stuck_share, kAlwaysCompactAbove)) *
         Log::kClientLimit;
}
}  // namespace

Compactor::Compactor(Store& store, SetCleaner& cleaner)
    : store_(store),
      cleaner_(cleaner),
      relog_lock_(store.runtime),
      passes_(store.runtime, "dm-compaction", [this] { wake(); }),
      worker_(store.runtime) {}

void Compactor::start() {
  worker_.start("dm-compaction", [this] { return step(); });
}

void Compactor::stop() {
  worker_.stop();
  passes_.join();
}

void Compactor::make_room_for(const Volume& volume) {
  short_of_share_ |= bit_of(volume.id);
  wake();
}

void Compactor::retry_soon() {
  retry_at_ = Instant();
  wake();
}

bool Compactor::lags(const Volume& volume) const {
  return store_.volumes.several() &&
         volume.writing_back_since.load() <= store_.runtime.now() - kPatienceWithDisk;
}

bool Compactor::stuck(const Volume& volume) const {
  return volume.disk.online() && (volume.disk.impaired() || lags(volume));
}

void Compactor::measure_lap() {
  const Log::Position log = store_.log.position();
  const double fullness = store_.log.fullness();
  if (log.last_sequence != lap_.last_sequence || fullness < lap_.fullness)
    lap_ = {log.head, log.last_sequence, fullness};
  lap_.futile = log.tail >= lap_.end;
}

void Compactor::measure_stuck_data() {
  uint64_t weight = 0;
  for (const Volume* volume : store_.volumes.all()) {
    if (stuck(*volume)) weight += store_.log.live().of(volume->id);
  }
  stuck_share_ = store_.log.share_of(weight, 0);
}

// How full the log is, not counting the part that stuck data takes away from it.
double Compactor::crowding() const {
  const double taken = std::min(stuck_share_.load(), kAlwaysCompactAbove);
  return share_of_rest(store_.log.fullness() - taken, taken);
}

bool Compactor::short_of_room() const {
  return crowding() > Log::kCompactAbove || store_.log.fullness() > kAlwaysCompactAbove;
}

Duration Compactor::step() {
  if (const Status health = store_.stopping ? stopped() : store_.device->health(); !health.ok()) {
    store_.log.close(health);
    return 1h;
  }
  measure_stuck_data();
  // New records must not wait out the pause after a futile lap.
  if (lap_.futile && store_.log.position().last_sequence != lap_.last_sequence) {
    lap_ = {};
    retry_at_ = Instant();
  }
  const Instant now = store_.runtime.now();
  if (short_of_room() && now >= retry_at_.load()) return compact_tail();
  make_room_for_volumes();
  if (short_of_room()) return retry_at_.load() - now;
  return stuck_share_ > 0 ? 1s : 1h;
}

Duration Compactor::compact_tail() {
  const Instant began = store_.runtime.now();
  const uint64_t tail = store_.log.position().tail;
  const double fullness_at_start = store_.log.fullness();
  const uint64_t before = store_.log.window_end(kWindowShare);
  const Duration idled = compact_volumes(before);
  Result<bool> relogged = relog(before);
  const double fullness_before = store_.log.fullness();
  if (store_.stopping || !store_.checkpoint().ok()) return 0s;  // for step() to see
  const Instant ended = store_.runtime.now();
  const double fullness = store_.log.fullness();
  measure_stuck_data();
  measure_lap();
  // Relocating stuck data round and round gains nothing, unless there is something else behind it.
  // In a small log the framing can exceed its allowance, which only a whole lap shows.
  constexpr double kFramingAllowance = 1.08;
  const bool worth_more =
      pass_succeeded_.exchange(false) || (relogged.ok() && !*relogged) ||
      fullness < fullness_at_start - kWindowShare / 4 ||
      (stuck_share_ > 0 && fullness > stuck_share_ * kFramingAllowance && !lap_.futile);
  if (store_.log.position().tail > tail && worth_more) {
    const double rate =
        std::max(fullness_before - fullness, kWindowShare) / seconds(ended - began - idled + 1us);
    freed_share_per_second_ =
        freed_share_per_second_ == 0 ? rate : 2 / (1 / freed_share_per_second_ + 1 / rate);
    backoff_.reset();
    return 0s;
  }
  if (!relogged.ok())
    store_.runtime.warn("cannot make room in the log: {}", relogged.status().message());
  retry_at_ = ended + backoff_.next();
  return 0s;
}

// Has every volume compaction its entries before that position. Waits for disks only while the room
// is not needed, and returns for how long that was.
Duration Compactor::compact_volumes(uint64_t before) {
  uint64_t to_start = 0;
  std::array<double, kMaxVolumes> relocated{};
  store_.log.with_index([&](const auto& index) {
    index.for_each(Range::everything(), [&](Range range, const LogEntry& entry) {
      if (entry.position < before) {
        to_start |= bit_of(volume_of(range.begin));
      } else if (entry.relocated) {
        relocated.at(volume_of(range.begin)) += CompactionPass::relocation_cost(
            store_.log, entry.kind == RecordKind::data ? range.size() : 0);
      }
    });
  });
  // Relogged records count as relocated, but must not drive the other volumes to their disks. Those
  // may relocate in proportion to the room that is left.
  double by_all = 0;
  double by_others = 0;
  for (const Volume* volume : store_.volumes.all()) {
    by_all += relocated.at(volume->id);
    if (!stuck(*volume)) by_others += relocated.at(volume->id);
  }
  by_others = share_of_rest(by_others, stuck_share_);
  Duration idled{};
  for (uint64_t unfinished = to_start; !store_.stopping;) {
    const uint64_t busy = passes_.busy();
    uint64_t listed = 0;
    uint64_t lagging = 0;
    for (Volume* volume : store_.volumes.all()) {
      listed |= bit_of(volume->id);
      if (lags(*volume)) lagging |= bit_of(volume->id);
    }
    unfinished &= listed & (to_start | busy);
    const uint64_t starting = unfinished & to_start & ~busy;
    for (Volume* volume : store_.volumes.all()) {
      if ((starting & bit_of(volume->id)) != 0)
        start_pass(*volume,
                   {.before = before, .relocated_share = stuck(*volume) ? by_all : by_others});
    }
    to_start &= ~starting;
    if (unfinished == 0) break;
    measure_stuck_data();
    const bool only_disks_are_awaited = (unfinished & ~lagging) == 0;
    if (only_disks_are_awaited && short_of_room()) break;
    make_room_for_volumes();
    const Instant began = store_.runtime.now();
    passes_.await_change(busy | starting, 20ms);
    if (only_disks_are_awaited) idled += store_.runtime.now() - began;
  }
  return idled;
}

// Compacts the oldest entries of volumes that are short of their share, wherever in the log they
// are.
void Compactor::make_room_for_volumes() {
  if (short_of_share_ == 0) return;
  for (Volume* volume : store_.volumes.all()) {
    const uint64_t bit = bit_of(volume->id);
    if (passes_.busy(volume->id) || (short_of_share_.fetch_and(~bit) & bit) == 0) continue;
    const Retry& retry = retries_.at(volume->id);
    const bool impaired = volume->disk.impaired();
    if (store_.runtime.now() < retry.at || !store_.shares.log_used(*volume, impaired ? 0.5 : 1))
      continue;
    uint64_t oldest = UINT64_MAX;
    store_.log.with_index([&](const auto& index) {
      index.for_each(Range::of_volume(volume->id), [&](Range, const LogEntry& entry) {
        if (entry.kind != RecordKind::lost) oldest = std::min(oldest, entry.position);
      });
    });
    if (oldest == UINT64_MAX) continue;
    const uint64_t head = store_.log.position().head;
    const uint64_t window = store_.log.area().size() / 10;
    const uint64_t before = impaired || retry.fruitless ? head : std::min(head, oldest + window);
    start_pass(*volume, {.before = before, .may_relocate = false});
  }
}

void Compactor::start_pass(Volume& volume, CompactionPass::Plan plan) {
  passes_.start(volume.id, [this, &volume, plan = std::move(plan)]() mutable {
    const IoGuard guard(volume.compaction_lock);
    if (store_.volumes.find(volume.id) != &volume) return;
    Retry& retry = retries_.at(volume.id);
    const Disk& disk = volume.disk;
    plan.range = Range::of_volume(volume.id);
    plan.keep_going = [] { return true; };
    plan.may_write_back =
        disk.online() && !disk.down() && (disk.health().ok() || store_.runtime.now() >= retry.at);
    const uint64_t weight = store_.log.live().of(volume.id);
    const bool lanes_stored = store_dense_sets(plan);
    CompactionPass pass(store_, cleaner_, plan);
    const Status compacted = pass.run().status();
    if (!compacted.ok() && !compacted.is(Fault::not_serving) && !retry.fruitless)
      store_.runtime.warn("volume \"{}\" stays in the log: {}", volume.name, compacted.message());
    const bool succeeded = lanes_stored || pass.succeeded();
    if (succeeded) pass_succeeded_ = true;
    retry.fruitless =
        store_.log.live().of(volume.id) >= weight && (!compacted.ok() || !plan.may_relocate);
    if (succeeded || (compacted.ok() && plan.may_write_back && !retry.fruitless)) {
      retry.backoff.reset();
      retry.at = Instant();
    } else if (!compacted.ok() || retry.fruitless) {
      retry.at = store_.runtime.now() + retry.backoff.next();
    }
  });
}

// The pass that follows does whatever these leave, and meets and reports any failure of theirs.
// True if they stored anything.
bool Compactor::store_dense_sets(CompactionPass::Plan plan) {
  if (static_cast<uint64_t>(std::popcount(passes_.busy())) >= kLanes)
    return false;  // enough for the SSD
  std::atomic<bool> stored = false;
  std::array<std::unique_ptr<Thread>, kLanes> threads;
  plan.lanes = kLanes;
  for (auto& thread : threads) {
    thread = store_.runtime.try_spawn("dm-compaction", [this, plan, &stored] {
      CompactionPass lane(store_, cleaner_, plan);
      std::ignore = lane.store_dense_sets();
      if (lane.succeeded()) stored = pass_succeeded_ = true;
    });
    ++plan.lane;
  }
  for (auto& thread : threads) thread.reset();
  return stored;
}

Result<bool> Compactor::relog(uint64_t before) {
  const IoGuard guard(relog_lock_);
  return relog_tail(store_, before);
}

Result<std::vector<Address>> Compactor::evacuate(Volume& volume, WakeReason reason,
                                                 const KeepGoing& keep_going) {
  Instant began;
  CompactionPass::Plan plan{.range = Range::of_volume(volume.id),
                            .evacuating = true,
                            .reason = reason,
                            .keep_going = [&] {
                              const bool tail_waits =
                                  short_of_room() && store_.runtime.now() - began > kEmptyingSlice;
                              return !tail_waits && keep_going();
                            }};
  std::vector<Address> stored;
  Status status;
  ++volume.evacuations;
  // A second sweep stores the blocks that the first has made whole.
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
  // Or a pass, or a relogging, would bring the data back.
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
  // A relogging that is under way may yet write entries that have just been forgotten.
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

bool Compactor::throttles_writes() const { return crowding() > kPaceFrom; }

void Compactor::throttle_write(uint64_t bytes) {
  const double pressure = (crowding() - kPaceFrom) / (kPaceFullyAt - kPaceFrom);
  const double rate = freed_share_per_second_;
  if (pressure <= 0 || rate == 0) return;
  const Duration cost = from_seconds(store_.log.share_of(bytes, 1) / rate * pressure);
  const Instant now = store_.runtime.now();
  Duration pause;
  {
    const Lock lock(mutex_);
    next_write_at_ = std::min(std::max(next_write_at_, now) + cost, now + kLongestPause);
    pause = next_write_at_ - now;
  }
  // Shorter pauses add up in next_write_at_ until one is worth a system call.
  if (pause > 500us) store_.runtime.sleep(pause);
}

}  // namespace dormouse
