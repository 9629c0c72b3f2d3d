// Does the work of `dormouse verify`. It checks this node's cache against its checksums. Given an
// in-sync replica, it also checks the peer's cache and compares the two nodes, reading the disks
// themselves wherever nothing is dirty.
//
// Any thread may call it. Clients may go on writing, since each piece is locked while it is
// compared. Repairs are durable on both nodes on return.
#pragma once

#include "replication/session/replica.h"

namespace dormouse {

struct VerifyOptions {
  bool repair = false;
  bool prefer_peer = false;  // where both copies are readable and differ
};

struct VerifyFindings {
  uint64_t compared_bytes = 0;
  uint64_t dropped_clean_blocks = 0;
  Ranges repaired;
  Ranges remaining;
};

// This is called before each piece. If it returns false, the verification is cancelled.
using Progress = std::function<bool(uint64_t bytes_left)>;

Result<VerifyFindings> verify(PairContext& context, Replica* replica, const VerifyOptions& options,
                              const Progress& progress);

}  // namespace dormouse
