// A resync makes the standby's volumes equal to the active node's, while clients go on writing. It
// has two steps. First the active node merges the standby's out-of-sync map into its own. Then it
// copies every range in that map. A range leaves the map only when it is durable on both nodes, so
// a resync that is cut short anywhere goes on in the next session.
//
// The main thread of an ActiveSession runs the resync. Any thread may call standby_differences().
#pragma once

#include "replication/session/copier.h"

namespace dormouse {

class Resync {
 public:
  struct Hooks {
    // Runs a change of the pair state or the out-of-sync map, or fails if the session has ended.
    std::function<Status(const std::function<Status()>&)> unless_ended;
    // See Gate::disown_held_writes().
    std::function<void(const Ranges&)> disown_held_writes;
    std::function<void()> on_copy_begun;
    // The argument is a failure if the round met a range that this node cannot read.
    std::function<void(const Status&)> on_round_done;
  };

  // `own` is this node's report from before the session. `bytes_left` shows the progress.
  Resync(PairContext& context, PairStateStore& pair_state, const peer::Report& own,
         Replica& replica, MirrorCounters& counters, std::atomic<uint64_t>& bytes_left, Hooks hooks)
      : engine_(context.engine),
        pair_state_(pair_state),
        own_(own),
        replica_(replica),
        bytes_left_(bytes_left),
        hooks_(std::move(hooks)),
        copier_(context, replica, counters) {}

  // On return this node's map durably covers every difference, and the standby's map is empty.
  Status exchange_differences(const peer::Report& other, bool peer_is_member);
  // Returns when the map is empty. If `peer_is_complete`, the standby has every answered write, so
  // a range that this node cannot read is repaired from the standby's copy.
  Status copy_differences(bool peer_is_complete);

 private:
  // A round is the work between two flushes.
  struct Round {
    Ranges copied;
    Status unreadable;
  };
  Result<Round> copy_round(const peer::PairState& state, bool peer_is_complete);

  ReplicationPort& engine_;
  PairStateStore& pair_state_;
  const peer::Report& own_;
  Replica& replica_;
  std::atomic<uint64_t>& bytes_left_;
  const Hooks hooks_;
  Copier copier_;
};

// The standby's answer in the first step: its `out_of_sync` map and, where the maps say nothing,
// all the data that it has.
RangeSet standby_differences(ReplicationPort& engine, const peer::Report& own,
                             const peer::Report& active, const Ranges& out_of_sync,
                             const PairStateStore& pair_state);

}  // namespace dormouse
