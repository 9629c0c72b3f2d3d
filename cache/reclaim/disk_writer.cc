#include "cache/reclaim/disk_writer.h"

namespace dormouse {

DiskWriter::DiskWriter(Store& store, Volume& volume)
    : store_(&store),
      disk_(&volume.disk),
      lock_(volume.disk.writer()),
      failed_flushes_(volume.disk.failed_flushes()) {}

Result<DiskWriter> DiskWriter::acquire(Store& store, Volume& volume) {
  DiskWriter writer(store, volume);
  // The stop sets this flag before it takes the lock, so the flag is read under the lock.
  if (store.stopping) return stopped();
  return writer;
}

Status DiskWriter::commit() {
  TRY_ASSIGN(const bool fingerprint_changed, disk_->commit(failed_flushes_));
  // A start compares the disk with the stored samples wherever the data is clean. So a new sample
  // must be stored before its data turns clean.
  return fingerprint_changed ? store_->checkpoint() : Status();
}

}  // namespace dormouse
