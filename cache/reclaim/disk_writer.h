// The right to write dirty data back to one volume's disk. Every write-back holds a DiskWriter from
// before its first write until it has marked the data clean, so no other writer comes between. One
// thread uses the object, and its destructor releases the disk.
#pragma once

#include "cache/store/store.h"

namespace dormouse {

class DiskWriter {
 public:
  // Waits for the disk's writer lock. It fails if the engine is stopping, because the stop may
  // already have recorded the disk's last change, and a later write would look like one made behind
  // the cache.
  static Result<DiskWriter> acquire(Store& store, Volume& volume);

  // On success the disk durably holds every write that succeeded since acquire(), so the data may
  // turn clean or leave the log.
  Status commit();

 private:
  DiskWriter(Store& store, Volume& volume);

  Store* store_;
  Disk* disk_;
  IoGuard lock_;
  uint64_t failed_flushes_;  // the disk's count when the lock was taken
};

}  // namespace dormouse
