// The disk check makes sure that a resync will destroy nothing. It runs before a disk of the peer
// is first accepted as the mirror of one of ours. Any thread may run it. It may read whole disks,
// and writes to none.
#pragma once

#include "replication/link/closer.h"
#include "replication/session/context.h"

namespace dormouse {

// Checks each volume whose mirror is not accepted yet. Fails with Fault::refused if the peer holds
// anything there but zeroes or this node's own data, or if a disk that should be shared is not.
// `bytes_left` shows the progress.
Status check_peer_disks(PairContext& context, Closer& closer, const peer::Report& own,
                        const peer::Report& other, std::atomic<uint64_t>& bytes_left);

}  // namespace dormouse
