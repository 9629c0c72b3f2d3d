// Decides when an operator's command is refused. Each check returns success, or a failure whose
// message says what to do instead. These functions are pure, and any thread may call them.
#pragma once

#include <vector>

#include "replication/session/context.h"

namespace dormouse {

// The flags of `dormouse promote`.
struct PromoteOptions {
  bool initial = false;
  bool force = false;
  bool overwrite_peer = false;
  bool accept_data_loss = false;
  bool skip_fence = false;
};

// A node that has never been in a pair needs --initial, and no other inactive node may have it.
Status check_promotion(const peer::Report& own, const PromoteOptions& options);
// Checks the peer that answers during `promote --initial`, before the disk check.
Status check_initial_peer(const peer::Report& own, const peer::Report& other,
                          const PromoteOptions& options);

struct ForcedPromotionFacts {
  peer::Report own;
  const peer::Report* other = nullptr;  // null if the peer does not answer
  bool is_standby = false;
  Status cache_health;
  Status cache_progress;
  peer::PairRecord etcd_record;
};
Status check_forced_promotion(const ForcedPromotionFacts& facts, const PromoteOptions& options);

struct SwitchoverFacts {
  bool active = false;
  bool standby_in_sync = false;
  Status cache_progress;
  std::vector<std::string> hung_volumes;  // A request to each of their disks has not returned.
};
Status check_switchover(const PairSettings& settings, const SwitchoverFacts& facts);

// Checks that volumes may be added, removed or grown. A standby must have withdrawn first.
Status check_reconfiguration(const peer::Report& own, bool has_dirty_data);

// For a node that has drained its cache. Fails if its disks may still lack answered writes.
Status check_drained_disks_are_current(const peer::PairState& state, uint64_t node);

}  // namespace dormouse
