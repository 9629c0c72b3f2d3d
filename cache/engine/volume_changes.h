// Changes to one volume while the others serve. They back the methods of the same names in
// cache/api/, which have the contracts. One thread at a time makes such changes.
#pragma once

#include "cache/engine/components.h"

namespace dormouse {

Status add_volume(Components& parts, VolumeSetup setup, bool shared);
Status grow_volume(Components& parts, Volume& volume, std::unique_ptr<Device> device,
                   uint64_t size_bytes);
Status shrink_volume(Components& parts, Volume& volume, uint64_t size_bytes);
Status remove_volume(Components& parts, Volume& volume, bool discard_dirty_data);

// The blocks that `choose` returns lie in `volumes`.
Status drop_blocks(Components& parts, const std::vector<Volume*>& volumes,
                   const std::function<Ranges()>& choose);
Status drop_volume(Components& parts, Volume& volume);

}  // namespace dormouse
