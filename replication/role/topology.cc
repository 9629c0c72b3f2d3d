#include "replication/role/topology.h"

#include "replication/role/rules.h"

namespace dormouse {

Result<bool> disks_are_shared(const Superblock& superblock, const PairSettings& settings) {
  peer::PairState state;
  if (settings.shared_disks || !state.ParseFromString(superblock.pair_state) ||
      state.pair_id() == 0)
    return settings.shared_disks;
  // The first release did not record its topology, but it stored samples of a disk only if the
  // disk was not shared.
  const auto sampled = [](const VolumeRecord& volume) { return !volume.samples.empty(); };
  const bool was_shared = state.topology() == peer::UNRECORDED
                              ? std::ranges::none_of(superblock.volumes, sampled)
                              : state.topology() == peer::SHARED;
  const bool has_them_alone =
      is_sole_member(state, superblock.cache_id) && (settings.paired || !state.in_pair());
  if (!was_shared || has_them_alone) return false;
  if (!settings.paired) return true;
  return fail(Fault::refused,
              "pair.topology is \"mirrored\", but this cache belongs to a pair that shares its "
              "disks, which the peer may be writing. Nothing was written. Put \"shared\" back, or "
              "give this node disks of its own and `dormouse format` it");
}

}  // namespace dormouse
