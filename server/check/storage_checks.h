// The part of `dormouse check` that opens the cache device and the disks. It reads them and writes
// nothing. The calls block, and are for one thread.
#pragma once

#include <optional>

#include "server/check/report.h"
#include "server/storage/storage.h"

namespace dormouse {

// Checks the cache, every disk, and that they belong together. Requires that the node is stopped.
void check_storage(Runtime& runtime, const Config& config, CheckReport& report);
// Checks the cache alone. `device` is the outcome of opening it. Returns true if the cache is
// formatted and has no problem.
bool check_cache(const Config& config, Result<std::unique_ptr<Device>> device, CheckReport& report);
// Checks one volume's disk and its power control. The setup has no device if the disk is absent,
// and there is no setup if the disk cannot be used for another reason.
std::optional<VolumeSetup> check_volume(const Config& config, DiskOpener& disks,
                                        const VolumeConfig& volume, CheckReport& report);

}  // namespace dormouse
