#pragma once

#include "cache/flow/committer.h"
#include "cache/flow/folder.h"

namespace dormouse {

// Takes a volume's dirty data all the way down: ring, log, sets, disk. Thread-safe.
class WriteBack {
 public:
  WriteBack(Store& store, Committer& committer, Folder& folder, Destager& destager)
      : store_(store), committer_(committer), folder_(folder), destager_(destager) {}

  // Unless `keep_going` ends it, the disk durably holds on return every write that came before the
  // call, except where data is lost. Later writes do not prolong it.
  Status run(Volume& volume, Need need, const KeepGoing& keep_going);
  // The same, but callers side by side share one run.
  Status write_through(Volume& volume);

 private:
  Store& store_;
  Committer& committer_;
  Folder& folder_;
  Destager& destager_;
};

}  // namespace dormouse
