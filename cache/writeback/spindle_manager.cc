#include "cache/writeback/spindle_manager.h"

namespace dormouse {
namespace {
constexpr Duration kTick = 1s;
constexpr Duration kWriteBackAfterQuiet = 5s;
// Prefetching pauses for this long whenever something else has needed the disk.
constexpr Duration kPauseAfterDemand = 100ms;
constexpr int kMaxRetries = 12;  // limited, because each retry may wake the disk
// A sleeping disk is asked this often whether something else has woken it.
constexpr Duration kStateCheckInterval = 10s;
}  // namespace

SpindleManager::SpindleManager(Store& store, Activity& activity, VolumeWriteBack& write_back,
                               Filler& filler, Spindle& spindle)
    : store_(store),
      activity_(activity),
      write_back_(write_back),
      filler_(filler),
      spindle_(spindle),
      read_ahead_(store.geometry.set_count * store.geometry.set_bytes),
      work_lock_(store.runtime),
      worker_(store.runtime) {}

void SpindleManager::start() {
  worker_.start("dm-disk", [this] { return step(); });
}

void SpindleManager::request_write_back(WakeReason reason) {
  requested_.set(reason);
  worker_.wake();
}

void SpindleManager::note_miss(Range range) {
  if (!spindle_.controlled() || !spindle_.settings().read_ahead) return;
  const Lock lock(mutex_);
  read_ahead_.note_miss(range);
}

void SpindleManager::without_background_work(const std::function<void()>& action) {
  const IoGuard guard(work_lock_);
  action();
}

// Loads the part of `range` that is not cached, and returns its size in bytes.
uint64_t SpindleManager::prefetch(Range range) {
  const std::vector<Volume*> own = volumes();
  const Volume* volume = store_.volumes.find(volume_of(range.begin));
  if (std::find(own.begin(), own.end(), volume) == own.end()) return 0;
  range = range.clip(volume->range()).widen(store_.geometry.block_bytes);
  RangeSet cached;
  cached.add(store_.sets.blocks(range, SetStore::Want::all));
  const Ranges absent = cached.gaps(range);
  if (absent.empty()) return 0;
  // A failure is ignored, because a client that asks for the range will get the error itself.
  std::ignore =
      filler_.read({absent.front().begin, absent.back().end}, WakeReason::opportunity, true);
  filler_.write_queued();
  return total_bytes(absent);
}

// Loads one piece that is likely to be read, because the peer had it cached or because it lies near
// a recent miss. Returns false if there is no such piece.
bool SpindleManager::prefetch_next() {
  if (const Ranges ranges = warm_up_ranges_.exchange({}); !ranges.empty())
    to_prefetch_.assign(ranges.rbegin(), ranges.rend());
  if (!to_prefetch_.empty()) {
    const Range piece = to_prefetch_.back().piece(to_prefetch_.back().begin, MiB);
    if ((to_prefetch_.back().begin = piece.end) == to_prefetch_.back().end) to_prefetch_.pop_back();
    prefetch(piece);
    return true;
  }
  const uint64_t free_bytes = store_.sets.usage().free_sets * store_.geometry.set_bytes;
  std::optional<Range> next;
  {
    const Lock lock(mutex_);
    next = read_ahead_.next(free_bytes);
  }
  if (!next) return false;
  const uint64_t loaded = prefetch(*next);
  const Lock lock(mutex_);
  read_ahead_.note_loaded(loaded);
  return true;
}

std::vector<Volume*> SpindleManager::volumes() const {
  std::vector<Volume*> found = store_.volumes.all();
  std::erase_if(found, [&](const Volume* volume) {
    return &volume->disk.spindle() != &spindle_ || !volume->disk.online() || volume->disk.down();
  });
  return found;
}

bool SpindleManager::dirty() const {
  const std::vector<Volume*> all = volumes();
  return std::any_of(all.begin(), all.end(),
                     [&](const Volume* volume) { return store_.dirty_bytes(volume->id) > 0; });
}

bool SpindleManager::write_back(WakeReason reason, const KeepGoing& keep_going) {
  const Instant began = store_.runtime.now();
  if (!dirty()) return true;
  if (began < write_back_retry_at_) return false;
  bool interrupted = false;
  Status outcome;
  for (Volume* volume : volumes()) {
    const Status written =
        write_back_.run(*volume, reason, [&] { return !(interrupted |= !keep_going()); });
    if (outcome.ok()) outcome = written;
  }
  // The checkpoint frees the log, so that a crash does not make the same data dirty again.
  if (outcome.ok()) outcome = store_.checkpoint();
  if (outcome.ok()) {
    write_back_backoff_.reset();
    failures_in_a_row_ = 0;
    if (!interrupted) dirty_since_ = dirty() ? began : kNever;
  } else if (!outcome.is(Fault::not_serving)) {
    store_.runtime.warn("write-back failed, and the data stays dirty: {}", outcome.message());
    ++failures_in_a_row_;
    write_back_retry_at_ = store_.runtime.now() + write_back_backoff_.next();
  }
  return outcome.ok();
}

Status SpindleManager::write_back_and_sleep(bool unless_needed) {
  const uint64_t demands = spindle_.demands();
  write_back(WakeReason::opportunity,
             [&] { return !unless_needed || spindle_.demands() == demands; });
  std::vector<IoGuard> writers;
  for (Volume* volume : volumes()) {
    writers.emplace_back(volume->disk.writer());
    // Only a writer that failed has left anything unflushed.
    if (volume->disk.online()) TRY(volume->disk.flush());
  }
  for (const Volume* volume : store_.volumes.all()) {
    // A request that hangs may still need the disk, and a disk that is not ours is left alone.
    const Disk& disk = volume->disk;
    if (&disk.spindle() == &spindle_ && disk.down() &&
        (disk.state() == Disk::State::hung || volumes().empty()))
      return {Fault::refused, disk.health().message()};
  }
  // Write-back may have outlasted this node's role.
  if (volumes().empty()) return fail(Fault::refused, "only the active node controls a shared disk");
  return spindle_.sleep(unless_needed ? demands : spindle_.demands());
}

Status SpindleManager::sleep_now() {
  if (!spindle_.controlled())
    return fail(Fault::refused, "no power control: {}", spindle_.report().problem);
  const IoGuard guard(work_lock_);
  return spindle_.asleep() && !volumes().empty() ? Status() : write_back_and_sleep(false);
}

Duration SpindleManager::step() {
  const IoGuard guard(work_lock_);
  const Instant now = store_.runtime.now();
  const Duration quiet = activity_.quiet_for();
  const std::vector<Volume*> own = volumes();
  if (own.empty()) return kTick;
  dirty_since_ = dirty() ? std::min(dirty_since_, now) : kNever;

  std::optional<WakeReason> reason = requested_.exchange({});
  if (!reason) reason = unmet_request_;
  if (!reason && dirty_since_ <= now - spindle_.settings().max_dirty_age)
    reason = WakeReason::dirty_age;
  // On a standby, and after a change of mode, nobody else waits for this data to reach the disk.
  for (Volume* volume : volumes()) {
    if (volume->mode != WriteMode::write_back && now >= write_back_retry_at_ &&
        !write_back_.write_through(*volume).ok()) {
      write_back_retry_at_ = now + write_back_backoff_.next();
    }
  }
  unmet_request_ =
      reason && !write_back(*reason, [] { return true; }) && failures_in_a_row_ < kMaxRetries
          ? reason
          : std::nullopt;

  if (spindle_.asleep()) {
    {
      const Lock lock(mutex_);
      read_ahead_.note_asleep();
    }
    if (now >= next_state_check_) {
      next_state_check_ = now + kStateCheckInterval;
      spindle_.check_still_asleep();
    }
    return kTick;
  }
  const Instant sleep_at = std::max(spindle_.sleep_at(), sleep_retry_at_);
  if (now >= sleep_at) {
    const Status slept = write_back_and_sleep(true);
    if (slept.is(Fault::io)) {
      store_.runtime.warn("{}: {}", own.front()->disk.info().name, slept.message());
      sleep_retry_at_ = store_.runtime.now() + sleep_backoff_.next();
    }
    if (slept.ok()) sleep_backoff_.reset();
    return kTick;
  }
  // Only a write that succeeds shows that a failing disk has recovered.
  const auto failing = [](const Volume* volume) { return !volume->disk.health().ok(); };
  if (std::any_of(own.begin(), own.end(), failing))
    write_back(WakeReason::opportunity, [] { return true; });
  if (quiet >= kWriteBackAfterQuiet)
    write_back(WakeReason::opportunity,
               [this] { return activity_.quiet_for() >= kWriteBackAfterQuiet; });
  // The disk is spinning anyway, so it prefetches, but only while nothing else needs it.
  if (const uint64_t demands = spindle_.demands(); std::exchange(demands_seen_, demands) != demands)
    return kPauseAfterDemand;
  return prefetch_next() ? 0s : std::min(kTick, sleep_at - now);
}

}  // namespace dormouse
