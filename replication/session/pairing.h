// Which of the peer's volumes is which of ours, and what is known of how far they differ.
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
// One of the node's disks has been changed behind its cache since it last had a peer.
bool has_changed_disk(const peer::Report& report);
// `own` as it would be if it joined `other`. A replacement disk, or one that has grown with the
// peer's, may be larger than the volume, and is then not used to its end.
peer::Report fitted_to(peer::Report own, const peer::Report& other);

// The peer's disk has been accepted as the mirror of ours, so overwriting it loses nothing.
bool is_accepted_mirror(const peer::Report& own, const peer::Report& other,
                        const std::string& volume);
// The part of a volume, at our addresses, in which the nodes may differ without either having noted
// it.
Range untracked_part(const peer::Report& own, const peer::Report& other, const std::string& volume);
// Notes in `state` that every volume is vetted, and, if `tracked`, that too.
void record_pairings(peer::PairState& state, const peer::Report& own, const peer::Report& other,
                     bool tracked);

// Turns the peer's addresses into ours, refusing any outside a volume.
class Translation {
 public:
  Translation(const peer::Report& own, const peer::Report& other);

  Result<Range> inward(Range theirs) const;
  // Clipped to the volumes, and no more runs than fit a message.
  peer::RangeList outward(const Ranges& ours) const;

 private:
  struct Match {
    Range theirs;
    Range ours;
  };
  std::map<VolumeId, Match> matches_;  // by their number
};

inline Range from_wire(const peer::Range& range) { return {range.begin(), range.end()}; }
inline void to_wire(Range range, peer::Range* out) {
  out->set_begin(range.begin);
  out->set_end(range.end);
}
Ranges from_wire(const peer::RangeList& list);
peer::RangeList to_wire(const Ranges& ranges);

}  // namespace dormouse
