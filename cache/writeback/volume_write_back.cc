#include "cache/writeback/volume_write_back.h"

namespace dormouse {

Status VolumeWriteBack::run(Volume& volume, WakeReason reason, const KeepGoing& keep_going) {
  if (store_.dirty_bytes(volume.id) == 0) return {};
  if (!volume.disk.online())
    return fail(Fault::not_serving, "only the active node writes a shared disk");
  if (volume.disk.down()) return volume.disk.health();
  // The disk spins up first, before this thread takes any lock that other volumes need.
  const Spindle::Use use(volume.disk.spindle(), reason);
  TRY(committer_.sync());
  Result<std::vector<Address>> stored = compactor_.evacuate(volume, reason, keep_going);
  if (stored.ok()) {
    // Searching for dirty sets walks the whole table, which is too slow for every write-through. So
    // if the sets that were just stored are the only dirty ones, they are written back without a
    // search.
    const bool only_those = store_.sets.dirty_sets(volume.id) <= stored->size();
    if (only_those) TRY(cleaner_.write_back(volume, *stored, reason, keep_going));
  }
  if (store_.sets.dirty_sets(volume.id) > 0 && keep_going()) {
    TRY(cleaner_.write_back(volume, store_.sets.coldest_dirty_sets(UINT64_MAX, 1ULL << volume.id),
                            reason, keep_going));
  }
  return stored.status();
}

Status VolumeWriteBack::write_through(Volume& volume) {
  const uint64_t wanted = store_.ring.last_sequence();
  const IoGuard guard(volume.write_through_lock);
  if (volume.written_through >= wanted) return {};
  const uint64_t covered = store_.ring.last_sequence();
  TRY(run(volume, WakeReason::write_through, [] { return true; }));
  volume.written_through = covered;
  return {};
}

Status VolumeWriteBack::drain() {
  Status outcome;
  for (Volume* volume : store_.volumes.all()) {
    const Status written = run(*volume, WakeReason::operator_request, [] { return true; });
    if (written.ok()) continue;
    outcome = fail(outcome.ok() ? written.fault() : outcome.fault(), "{}{}{}; still dirty: {}",
                   outcome.message(), outcome.ok() ? "" : "; ", written.message(),
                   store_.volumes.describe(store_.dirty(volume->range()).within()));
  }
  if (store_.stopping) return stopped();  // the stop's checkpoint must be the last
  TRY(store_.checkpoint());
  return outcome;
}

}  // namespace dormouse
