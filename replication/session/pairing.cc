#include "replication/session/pairing.h"

#include "cache/api/replication_port.h"

namespace dormouse {
namespace {

bool remembers(const peer::Report& own, const peer::Report& other, const std::string& volume) {
  const peer::Pairing* pairing = find_pairing(own.state(), volume);
  return pairing != nullptr && pairing->own_binding() == find_volume(own, volume)->binding() &&
         pairing->peer_binding() == find_volume(other, volume)->binding();
}

Range range_of(const peer::VolumeReport& volume) {
  return Range::sized(address_of(volume.id(), 0), volume.size_bytes());
}

// If so, the two out-of-sync maps together cover every difference, up to the pairing's size.
bool is_tracked(const peer::Report& own, const peer::Report& other, const std::string& volume) {
  return remembers(own, other, volume) && remembers(other, own, volume) &&
         find_pairing(own.state(), volume)->tracked() &&
         find_pairing(other.state(), volume)->tracked();
}

}  // namespace

const peer::VolumeReport* find_volume(const peer::Report& report, const std::string& name) {
  for (const peer::VolumeReport& volume : report.volumes()) {
    if (volume.name() == name) return &volume;
  }
  return nullptr;
}

const peer::Pairing* find_pairing(const peer::PairState& state, const std::string& volume) {
  for (const peer::Pairing& pairing : state.pairings()) {
    if (pairing.volume() == volume) return &pairing;
  }
  return nullptr;
}

Status check_compatible(const peer::Report& own, const peer::Report& other) {
  const auto differ = [&](const std::string& what) {
    return fail(Fault::refused,
                R"(nodes "{}" and "{}" differ in {}; make their configurations agree)", own.name(),
                other.name(), what);
  };
  if (own.node() == other.node()) {
    return fail(Fault::refused,
                "pair.peer leads to this node itself, or to a clone of its cache; correct it, or "
                "format the clone");
  }
  if (own.has_arbiter() != other.has_arbiter()) return differ("pair.etcd");
  if (own.shared_disks() != other.shared_disks()) return differ("pair.topology");
  if (own.volumes_size() != other.volumes_size()) return differ("their number of volumes");
  for (const peer::VolumeReport& volume : own.volumes()) {
    const peer::VolumeReport* theirs = find_volume(other, volume.name());
    if (theirs == nullptr || theirs->id() >= kMaxVolumes)
      return differ(fmt::format("having a volume \"{}\"", volume.name()));
    if (theirs->size_bytes() != volume.size_bytes()) {
      return differ(
          fmt::format("the size of volume \"{}\" ({} and {} bytes), which volume.size can limit",
                      volume.name(), volume.size_bytes(), theirs->size_bytes()));
    }
    if (own.shared_disks() && !volume.disk().empty() && !theirs->disk().empty() &&
        volume.disk() != theirs->disk()) {
      return differ(fmt::format("the disk behind volume \"{}\", which a shared pair must share",
                                volume.name()));
    }
  }
  // A client that names no export would find another volume after a failover.
  if (!own.default_export().empty() && !other.default_export().empty() &&
      own.default_export() != other.default_export())
    return differ("which volume comes first");
  return {};
}

Range untracked_part(const peer::Report& own, const peer::Report& other,
                     const std::string& volume) {
  const Range whole = range_of(*find_volume(own, volume));
  if (!is_tracked(own, other, volume)) return whole;
  const uint64_t known = std::min(find_pairing(own.state(), volume)->size_bytes(),
                                  find_pairing(other.state(), volume)->size_bytes());
  return whole.clip({whole.begin + known, whole.end});
}

bool has_changed_disk(const peer::Report& report) {
  return std::ranges::any_of(report.volumes(), [&](const peer::VolumeReport& volume) {
    const peer::Pairing* pairing = find_pairing(report.state(), volume.name());
    return pairing != nullptr && pairing->own_binding() != volume.binding();
  });
}

peer::Report fitted_to(peer::Report own, const peer::Report& other) {
  if (own.active() || own.shared_disks()) return own;
  for (peer::VolumeReport& volume : *own.mutable_volumes()) {
    const peer::VolumeReport* theirs = find_volume(other, volume.name());
    const peer::Pairing* pairing = find_pairing(own.state(), volume.name());
    if (theirs != nullptr && theirs->size_bytes() > (pairing ? pairing->size_bytes() : 0))
      volume.set_size_bytes(std::min(volume.size_bytes(), theirs->size_bytes()));
  }
  return own;
}

// A disk that has changed behind its cache is checked again whatever identity it reports, since a
// USB bridge reports the same identity for every disk. The identity is trusted only when the peer
// has a new cache in front of its old disk.
bool is_accepted_mirror(const peer::Report& own, const peer::Report& other,
                        const std::string& volume) {
  const peer::Pairing* pairing = find_pairing(own.state(), volume);
  if (pairing == nullptr || find_volume(own, volume)->binding() != pairing->own_binding())
    return false;
  const peer::VolumeReport& theirs = *find_volume(other, volume);
  return theirs.binding() == pairing->peer_binding() ||
         (!theirs.disk().empty() && theirs.disk() == pairing->peer_disk() &&
          other.node() != pairing->peer_node());
}

void record_pairings(peer::PairState& state, const peer::Report& own, const peer::Report& other,
                     bool tracked) {
  state.clear_pairings();
  for (const peer::VolumeReport& volume : own.volumes()) {
    peer::Pairing& pairing = *state.add_pairings();
    if (is_tracked(own, other, volume.name())) {
      pairing = *find_pairing(own.state(), volume.name());
      if (tracked) pairing.set_size_bytes(volume.size_bytes());
      pairing.set_peer_node(other.node());
      continue;
    }
    const peer::VolumeReport& theirs = *find_volume(other, volume.name());
    pairing.set_volume(volume.name());
    pairing.set_own_binding(volume.binding());
    pairing.set_peer_binding(theirs.binding());
    pairing.set_peer_node(other.node());
    pairing.set_own_disk(volume.disk());
    pairing.set_peer_disk(theirs.disk().substr(0, 512));
    pairing.set_tracked(tracked);
    pairing.set_size_bytes(volume.size_bytes());
    pairing.set_first_copy(true);
    pairing.set_proven_shared(!volume.disk().empty() && volume.disk() == theirs.disk());
  }
}

Translation::Translation(const peer::Report& own, const peer::Report& other) {
  for (const peer::VolumeReport& volume : own.volumes()) {
    const peer::VolumeReport& theirs = *find_volume(other, volume.name());
    matches_[theirs.id()] = {range_of(theirs), range_of(volume)};
  }
}

Result<Range> Translation::inward(Range theirs) const {
  const auto match = matches_.find(volume_of(theirs.begin));
  if (match == matches_.end() || theirs.empty() || !match->second.theirs.contains(theirs)) {
    return fail(Fault::invalid, "the peer named a range outside every volume");
  }
  return Range::sized(match->second.ours.begin + offset_of(theirs.begin), theirs.size());
}

peer::RangeList Translation::outward(const Ranges& ours) const {
  RangeSet all;
  all.add(ours);
  all.coarsen(kMaxOutOfSyncRuns);
  Ranges theirs;
  for (const auto& [id, match] : matches_) {
    for (const Range run : all.within(match.ours))
      theirs.push_back(Range::sized(address_of(id, offset_of(run.begin)), run.size()));
  }
  return to_wire(theirs);
}

Ranges from_wire(const peer::RangeList& list) {
  Ranges ranges;
  for (int i = 0; i + 1 < list.bounds_size(); i += 2) {
    append_range(ranges, Range{list.bounds(i), list.bounds(i + 1)}.clip(Range::everything()));
  }
  return ranges;
}

peer::RangeList to_wire(const Ranges& ranges) {
  peer::RangeList list;
  for (const Range range : ranges) {
    list.add_bounds(range.begin);
    list.add_bounds(range.end);
  }
  return list;
}

}  // namespace dormouse
