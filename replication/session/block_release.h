// When the nodes share their disks, the standby may not write back, so its cache would fill with
// dirty blocks. Five times a second the active node therefore asks which ranges are dirty on the
// standby, and releases those that are clean on the active node. The standby then drops them.
#pragma once

#include "replication/session/pairing.h"
#include "replication/session/replica.h"

namespace dormouse {

// The active node's side, which needs a thread of its own. It returns only when the session ends.
// `on_release` is given the standby's answer to each release.
Status keep_releasing_blocks(ReplicationPort& engine, SessionLink& link,
                             const std::function<void(const Status&)>& on_release);

// The standby's side. Any thread may call it.
class BlockReleaser {
 public:
  BlockReleaser(ReplicationPort& engine, PairStateStore& pair_state, const Translation& translation)
      : engine_(engine), pair_state_(pair_state), translation_(translation) {}

  // Call this both before and after each write, since list_dirty() may run in between.
  void note_write(Range range);
  Result<peer::Reply> list_dirty();
  // The active node found these ranges clean after the last list_dirty(), so the disk has all that
  // the standby had in them at that time. Blocks that have been written since are kept. The others
  // are durably dropped on return.
  Status release(const Ranges& theirs);

 private:
  Status prove_shared(const Volume& volume, const Ranges& released);

  ReplicationPort& engine_;
  PairStateStore& pair_state_;
  const Translation& translation_;
  Mutex mutex_;
  RangeSet written_since_listing_ GUARDED_BY(mutex_);
};

}  // namespace dormouse
