// Copies ranges of the volumes to the standby, within the rate limit, while clients go on writing.
// One thread uses a Copier. A copy is not durable until the next Replica::flush().
#pragma once

#include "replication/session/replica.h"

namespace dormouse {

class Copier {
 public:
  Copier(PairContext& context, Replica& replica, MirrorCounters& counters)
      : context_(context), replica_(replica), counters_(counters) {}

  // Copies a piece at the start of `range`, and returns that piece. With `compare_first`, a piece
  // that is already equal is not sent. Fails with Fault::corrupt if this node cannot read it.
  Result<Range> copy_some(Range range, bool compare_first);

  // Copies as many of the first `runs` as are small and quick to read, in one request, and returns
  // their number, which may be zero.
  Result<size_t> copy_small(std::span<const Range> runs);

 private:
  Status copy_piece(Range piece, bool compare_first);
  Status put(Range range, std::string data);
  void add_put(peer::Request& request, Range range, std::string data);
  void charge(uint64_t bytes);

  PairContext& context_;
  Replica& replica_;
  MirrorCounters& counters_;
  Instant next_copy_at_;
};

}  // namespace dormouse
