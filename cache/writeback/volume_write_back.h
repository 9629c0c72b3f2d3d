#pragma once

#include "cache/reclaim/compactor.h"
#include "cache/write/committer.h"

namespace dormouse {

// Takes a volume's dirty data all the way down: ring, log, sets, disk. Thread-safe.
class VolumeWriteBack {
 public:
  VolumeWriteBack(Store& store, Committer& committer, Compactor& compactor, SetCleaner& cleaner)
      : store_(store), committer_(committer), compactor_(compactor), cleaner_(cleaner) {}

  // Unless `keep_going` ends it, the disk durably holds on return every write that came before the
  // call, except where data is lost. Later writes do not prolong it.
  Status run(Volume& volume, WakeReason reason, const KeepGoing& keep_going);
  // The same, but callers side by side share one run.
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
