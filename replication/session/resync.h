// Making the peer's volumes equal to ours.
#pragma once

#include "replication/session/pair_state_store.h"
#include "replication/session/replica.h"

namespace dormouse {

// Refuses if, in a volume that is not vetted yet, the peer holds anything but zeroes or our own
// data. Writes nothing. `bytes_left` shows progress.
Status check_peer_disks(PairContext& context, Closer& closer, const peer::Report& own,
                        const peer::Report& other, std::atomic<uint64_t>& bytes_left);

Result<peer::Reply> ask_digest(PeerClient& client, Range range, bool bypass_clean);
Result<Ranges> ask_allocated(PeerClient& client, Range range);

// Copies ranges to the standby while clients go on writing. One thread.
class Copier {
 public:
  Copier(PairContext& context, Replica& replica, MirrorCounters& counters)
      : context_(context), replica_(replica), counters_(counters) {}

  // Copies some of the start of `range`, within the rate limit, and returns how much. The copy is
  // not durable yet. With `compare_first`, what is equal already is not sent. Fault::corrupt if
  // this node cannot read its first piece.
  Result<Range> copy_some(Range range, bool compare_first);

  // Copies as many of the first `runs` as are small and quick to read, in one request, and returns
  // how many. May be none.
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
