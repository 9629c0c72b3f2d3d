// Both ends of the three requests that only read the peer's volumes: `allocated`, `digest` and
// `fetch`. Any thread may call these functions. They wait for devices, and change nothing.
#pragma once

#include "replication/session/pairing.h"
#include "replication/session/peer_client.h"

namespace dormouse {

// The reply has the SHA-256 of the range on the peer, and says whether the range is all zeroes.
// With `bypass_clean` the peer reads its disk wherever nothing is dirty.
Result<peer::Reply> ask_digest(PeerClient& client, Range range, bool bypass_clean);
// Returns the parts of `range` that may be other than zeroes on the peer. With shared disks it
// returns the parts that are dirty there.
Result<Ranges> ask_allocated(PeerClient& client, Range range);

// Answers one of the three requests. Fails with Fault::corrupt if this node cannot read the range.
Result<peer::Reply> answer_read(PairContext& context, const Translation& translation,
                                const peer::Request& request);

}  // namespace dormouse
