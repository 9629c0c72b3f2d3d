// What every user of the engine may know about it. Any thread may call these methods. None changes
// anything, and none waits for a device, so status can be shown while a device hangs.
#pragma once

#include "cache/base/problem.h"
#include "cache/ssd/eviction_policy.h"
#include "cache/ssd/superblock.h"
#include "cache/volume/volume.h"

namespace dormouse {

struct Components;

struct CacheUsage {
  uint64_t free_sets = 0;
  uint64_t dirty_sets = 0;
  EvictionState eviction = EvictionState::normal;
  double log_fullness = 0;            // from 0 to 1
  uint64_t written_bytes = 0;         // to the cache device, since the engine was opened
  uint64_t corrupt_clean_blocks = 0;  // found and dropped since the engine was opened
};

class CacheStatus {
 public:
  explicit CacheStatus(const Components& parts) : parts_(parts) {}

  const Volumes& volumes() const;
  const Geometry& geometry() const;
  // A copy of the superblock as the last checkpoint stored it, without the out-of-sync map.
  Superblock superblock() const;
  CacheUsage usage() const;

  // Bytes that are not on a hard disk yet. A byte that two tiers hold counts twice, but no volume
  // counts for more than its size.
  uint64_t dirty_bytes() const;
  uint64_t dirty_bytes(const Volume& volume) const;
  // True if the volume's disk is impaired and the volume has nearly used its share of the cache, so
  // that its writes will soon wait.
  bool saturated(const Volume& volume) const;

  // Fails for good once a write or a flush of the cache device has failed.
  Status device_health() const;
  // Fails while the cache device is full or hangs, which may pass.
  Status device_progress() const;
  // Everything that is wrong with the cache device and the disks.
  Problems problems() const;

  // True once a stop has begun, from when a full cache device is no longer waited for.
  bool stop_has_begun() const;
  // True once the engine has been closed or aborted, from when long work gives up.
  bool aborted() const;

 private:
  const Components& parts_;
};

}  // namespace dormouse
