// A pairing (peer::Pairing) records which of the peer's disks mirrors one of ours. A pairing is
// accepted once the disk check has passed, and tracked once the two nodes' out-of-sync maps cover
// every difference between the disks. These functions are pure, and any thread may call them.
#pragma once

#include <map>

#include "cache/base/range_set.h"
#include "cache/base/result.h"
#include "proto/peer.pb.h"

namespace dormouse {

// Fails, naming the difference, unless the two nodes are configured as a pair must be.
Status check_compatible(const peer::Report& own, const peer::Report& other);

const peer::VolumeReport* find_volume(const peer::Report& report, const std::string& name);
const peer::Pairing* find_pairing(const peer::PairState& state, const std::string& volume);
// Returns whether one of the node's disks was changed behind its cache since it last had a peer.
bool has_changed_disk(const peer::Report& report);
// Returns `own` with the volume sizes that it would have if it joined `other`. A disk that has been
// replaced or has grown may be larger than the peer's volume, and is then not used to its end.
peer::Report fitted_to(peer::Report own, const peer::Report& other);

// Returns whether the peer's disk is the accepted mirror of ours. Overwriting it then loses
// nothing.
bool is_accepted_mirror(const peer::Report& own, const peer::Report& other,
                        const std::string& volume);
// Returns the part of a volume, at our addresses, in which the nodes may differ although neither
// out-of-sync map says so.
Range untracked_part(const peer::Report& own, const peer::Report& other, const std::string& volume);
// Notes in `state` that every volume's pairing is accepted and, with `tracked`, that it is tracked.
void record_pairings(peer::PairState& state, const peer::Report& own, const peer::Report& other,
                     bool tracked);

// Turns the peer's addresses into ours, refusing any outside a volume.
class Translation {
 public:
  Translation(const peer::Report& own, const peer::Report& other);

  Result<Range> inward(Range theirs) const;
  // The result is clipped to the volumes. Runs are merged until they fit in one message.
  peer::RangeList outward(const Ranges& ours) const;

 private:
  struct Match {
    Range theirs;
    Range ours;
  };
  std::map<VolumeId, Match> matches_;  // by the peer's number for the volume
};

inline Range from_wire(const peer::Range& range) { return {range.begin(), range.end()}; }
inline void to_wire(Range range, peer::Range* out) {
  out->set_begin(range.begin);
  out->set_end(range.end);
}
Ranges from_wire(const peer::RangeList& list);
peer::RangeList to_wire(const Ranges& ranges);

}  // namespace dormouse
