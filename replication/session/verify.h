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

// Called now and then with the bytes left; false cancels.
using Progress = std::function<bool(uint64_t bytes_left)>;

// Checks this node's cache against its checksums. Given an in-sync replica, checks the peer's too,
// and compares the nodes, reading the disks themselves wherever nothing is dirty. Clients may go on
// writing: each piece is held still while it is compared.
Result<VerifyFindings> verify(PairContext& context, Replica* replica, const VerifyOptions& options,
                              const Progress& progress);

}  // namespace dormouse
