// Takes a volume's dirty data all the way down, from the ring through the log and the sets to the
// disk. Any thread may call it. The work is done on the caller's thread, and wakes the disk.
#pragma once

#include "cache/reclaim/compactor.h"
#include "cache/write/committer.h"

namespace dormouse {

class VolumeWriteBack {
 public:
  VolumeWriteBack(Store& store, Committer& committer, Compactor& compactor, SetCleaner& cleaner)
      : store_(store), committer_(committer), compactor_(compactor), cleaner_(cleaner) {}

  // Unless `keep_going` ends it, the disk durably holds on return every write that came before the
  // call, except where data is lost. Later writes do not prolong it.
  Status run(Volume& volume, WakeReason reason, const KeepGoing& keep_going);
  // Like run(), but callers that wait at the same time share one run.
  Status write_through(Volume& volume);
  // Writes every volume back, and stores a checkpoint. It goes on past a volume that fails.
  Status drain();

 private:
  Store& store_;
  Committer& committer_;
  Compactor& compactor_;
  SetCleaner& cleaner_;
};

}  // namespace dormouse
