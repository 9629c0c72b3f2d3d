#include "cache/reclaim/set_cleaner.h"

#include "cache/reclaim/disk_writer.h"

namespace dormouse {
namespace {
// Clients count as quiet after this long without a request.
constexpr Duration kQuietTime = 1s;
// Regular checkpoints keep the cache warm through a crash, and let fills enter a set again after an
// invalidation.
constexpr Duration kCheckpointInterval = 5s;
// A write-back asks whether to go on after this many sets.
constexpr size_t kSetsAtATime = 4;
constexpr uint64_t kBytesBetweenFlushes = 32 * MiB;
constexpr int kMaxFailedSetsInARow = 16;
// A stream counts as long once it has filled a sixteenth of the cache.
constexpr uint64_t kLongStreamDivisor = 16;
}  // namespace

SetCleaner::SetCleaner(Store& store, Activity& activity)
    : store_(store),
      activity_(activity),
      policy_(store.geometry.set_count),
      floor_(policy_.floor()),
      victim_reach_(policy_.victim_reach()),
      reclaim_lock_(store.runtime),
      writers_(store.runtime, "dm-clean",
               [this] {
                 writer_finished_ = true;
                 worker_.wake();
               }),
      worker_(store.runtime) {}

void SetCleaner::start() {
  worker_.start("dm-clean", [this] { return step(); });
}

void SetCleaner::stop() {
  worker_.stop();
  writers_.join();
}

void SetCleaner::make_room_for(const Volume& volume) {
  short_of_share_ |= volume_bit(volume.id);
  worker_.wake();
}

void SetCleaner::wake_if_short_of_sets() {
  if (store_.sets.usage().free_sets < 2 * floor_) worker_.wake();
}

void SetCleaner::note_bulk_write(const Ranges& sets) {
  const Geometry& geometry = store_.geometry;
  bool streaming = false;
  for (const Range set : sets) {
    if (streams_.note(set) < geometry.set_count * geometry.set_bytes / kLongStreamDivisor) continue;
    streaming = true;
    const Lock lock(mutex_);
    streamed_.push_back(set.begin);
    if (streamed_.size() * geometry.set_bytes > kBytesBetweenFlushes) streamed_.pop_front();
  }
  streaming ? worker_.wake() : wake_if_short_of_sets();
}

std::vector<Address> SetCleaner::take_streamed(uint64_t volume_mask) {
  std::vector<Address> sets;
  {
    const Lock lock(mutex_);
    std::erase_if(streamed_, [&](Address set) {
      if ((volume_mask >> volume_of(set) & 1U) == 0) return false;
      sets.push_back(set);
      return true;
    });
  }
  std::erase_if(sets, [&](Address set) {
    const Volume* volume = store_.volumes.find(volume_of(set));
    return volume == nullptr || !volume->disk.online() || volume->disk.spindle().asleep();
  });
  return sets;
}

Status SetCleaner::write_set(Volume& volume, Range set, MutableBytes scratch, WakeReason reason) {
  const SetStore::Found found =
      store_.sets.begin_write_back(set, scratch, [this](Range run, MutableBytes out) {
        return store_.read_from_memory(run, std::nullopt, out);
      });
  store_.report_corrupt(found.corrupt);
  for (const Range run : found.dirty) {
    const Status written = volume.disk.write(run, set.slice(scratch, run), reason);
    if (written.ok()) continue;
    store_.sets.finish_write_back(set, false);
    return written;
  }
  return {};
}

Status SetCleaner::write_back(Volume& volume, std::vector<Address> sets, WakeReason reason,
                              const KeepGoing& keep_going) {
  std::sort(sets.begin(), sets.end());
  const Buffer scratch(store_.geometry.set_bytes);
  const size_t sets_between_flushes = std::max(kBytesBetweenFlushes / scratch.size(), kSetsAtATime);
  Status first_failure;
  int failures_in_a_row = 0;
  bool going = true;
  for (size_t next = 0; going && next < sets.size();) {
    TRY_ASSIGN(DiskWriter writer, DiskWriter::acquire(store_, volume));
    std::vector<Range> written;
    while (going && next < sets.size() && written.size() < sets_between_flushes) {
      const Range set = store_.sets.set_of(sets[next++]);
      const Status outcome = write_set(volume, set, scratch.span(), reason);
      if (outcome.ok()) {
        written.push_back(set);
        failures_in_a_row = 0;
      } else {
        if (first_failure.ok()) first_failure = outcome;
        store_.sets.touch(set.begin);  // so that a bad sector does not keep this set first in line
        ++failures_in_a_row;
      }
      going = failures_in_a_row < kMaxFailedSetsInARow && !store_.stopping &&
              (next % kSetsAtATime != 0 || keep_going());
      if (!written.empty() && volume.disk.flush_due()) break;
    }
    if (written.empty()) break;
    const Status committed = writer.commit();
    if (committed.ok()) ++commits_.at(volume.id);
    for (const Range set : written) store_.sets.finish_write_back(set, committed.ok());
    TRY(committed);
  }
  return store_.stopping ? stopped() : first_failure;
}

Status SetCleaner::reclaim() {
  const IoGuard guard(reclaim_lock_);
  const SetStore::Usage usage = store_.sets.usage();
  if (usage.free_sets >= floor_) return {};
  const uint64_t free_sets = std::min(usage.free_sets + usage.evicted_sets, 2 * floor_);
  // With no slot free, evicting even a hot clean set is better than waking the disk.
  const uint64_t reach = free_sets == 0 ? UINT64_MAX : victim_reach_;
  const uint64_t evicted = store_.sets.evict(2 * floor_ - free_sets, reach);
  return evicted + usage.evicted_sets > 0 ? store_.checkpoint() : Status();
}

EvictionState SetCleaner::decide() {
  const SetStore::Usage usage = store_.sets.usage();
  const bool quiet = activity_.quiet_for() >= kQuietTime;
  const Lock lock(policy_mutex_);
  return state_ = policy_.decide(usage.free_sets, usage.dirty_sets, quiet);
}

uint64_t SetCleaner::ready_volumes() {
  uint64_t ready = 0;
  for (const Volume* volume : store_.volumes.all()) {
    if (!writers_.busy(volume->id) && volume->disk.online() && !volume->disk.down() &&
        store_.runtime.now() >= retries_.at(volume->id).at)
      ready |= volume_bit(volume->id);
  }
  return ready;
}

void SetCleaner::start_write_back(const std::vector<Address>& sets, uint64_t volume_mask,
                                  bool only_while_needed) {
  std::map<VolumeId, std::vector<Address>> victims;
  for (const Address set : sets) victims[volume_of(set)].push_back(set);
  for (auto& [id, own] : victims) {
    Volume* volume = store_.volumes.find(id);
    if (volume == nullptr || (volume_mask >> id & 1U) == 0) continue;
    writers_.start(id, [this, volume, only_while_needed, chosen = std::move(own)] {
      const uint64_t commits = commits_.at(volume->id);
      const uint64_t cleaned = store_.sets.usage().blocks_cleaned;
      const Status outcome = write_back(*volume, chosen, WakeReason::space, [&] {
        return decide() == EvictionState::writing_back || !only_while_needed;
      });
      if (!outcome.ok() && !store_.stopping)
        store_.runtime.warn("write-back failed, and the data stays dirty: {}", outcome.message());
      Retry& retry = retries_.at(volume->id);
      if (commits_.at(volume->id) != commits && store_.sets.usage().blocks_cleaned != cleaned) {
        retry.backoff.reset();
      } else {
        retry.at = store_.runtime.now() + retry.backoff.next();
      }
    });
  }
}

Duration SetCleaner::step() {
  const Instant now = store_.runtime.now();
  if (!store_.device->health().ok()) return 1h;
  if (now >= next_checkpoint_ && store_.sets.usage().map_changed) {
    next_checkpoint_ = now + kCheckpointInterval;
    if (!store_.checkpoint().ok()) return 1h;
  }
  if (!reclaim().ok()) return 1h;

  const uint64_t streaming = ready_volumes();
  start_write_back(take_streamed(streaming), streaming, false);
  if (const uint64_t short_of_share = short_of_share_.exchange(0) & ready_volumes();
      short_of_share != 0)
    start_write_back(store_.sets.coldest_dirty_sets(floor_, short_of_share), short_of_share, false);
  if (const EvictionState state = decide(); state != EvictionState::writing_back)
    return state == EvictionState::normal ? kCheckpointInterval : kQuietTime / 4;

  // A sound disk that is being written stays a candidate. Its cold sets then fill the choice, so
  // that no other disk is woken in its place.
  const uint64_t ready = ready_volumes();
  const uint64_t busy = writers_.busy();
  uint64_t candidates = ready;
  for (const Volume* volume : store_.volumes.all())
    candidates |= volume->disk.impaired() ? 0 : busy & volume_bit(volume->id);
  if (ready != 0 && (writer_finished_.exchange(false) || now >= next_choice_)) {
    start_write_back(store_.sets.coldest_dirty_sets(floor_, candidates), ready, true);
    next_choice_ = now + kQuietTime / 4;
  }
  return kQuietTime / 4;
}

}  // namespace dormouse
