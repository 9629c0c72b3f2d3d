#include "cache/flow/write_back.h"

namespace dormouse {

Status WriteBack::run(Volume& volume, Need need, const KeepGoing& keep_going) {
  if (store_.dirty_bytes(volume.id) == 0) return {};
  if (!volume.disk.online())
    return fail(Fault::not_serving, "only the active node writes a shared disk");
  if (volume.disk.down()) return volume.disk.health();
  // Spins up before any lock is taken that other volumes need.
  const Spindle::Use use(volume.disk.spindle(), need);
  TRY(committer_.sync());
  Result<std::vector<Address>> stored = folder_.empty(volume, need, keep_going);
  if (stored.ok()) {
    // Looking for dirty sets costs a walk of the table, which write-through cannot afford each
    // time.
    const bool only_those = store_.sets.dirty_sets(volume.id) <= stored->size();
    if (only_those) TRY(destager_.write_back(volume, *stored, need, keep_going));
  }
  if (store_.sets.dirty_sets(volume.id) > 0 && keep_going()) {
    TRY(destager_.write_back(volume, store_.sets.coldest_dirty_sets(UINT64_MAX, 1ULL << volume.id),
                             need, keep_going));
  }
  return stored.status();
}

Status WriteBack::write_through(Volume& volume) {
  const uint64_t wanted = store_.ring.last_sequence();
  const IoGuard guard(volume.write_through_lock);
  if (volume.written_through >= wanted) return {};
  const uint64_t covered = store_.ring.last_sequence();
  TRY(run(volume, Need::write_through, [] { return true; }));
  volume.written_through = covered;
  return {};
}

}  // namespace dormouse
