#include "cache/store/shares.h"

#include "cache/ssd/eviction_policy.h"

namespace dormouse {
namespace {
// All volumes' live records stay within this part of the log, so that a lap of its tail always
// frees enough for the largest frame.
constexpr double kLiveLimit = 0.65;
// A volume may have this many times what is unused of that limit. If only one of several volumes
// writes, it gets about half of the log.
constexpr double kTimesUnused = 3;
// One of several volumes gets at most this part of the log while its disk is impaired.
constexpr double kImpairedLogShare = 0.25;
}  // namespace

Shares::Shares(const Volumes& volumes, const WriteRing& ring, const Log& log, const SetStore& sets)
    : volumes_(volumes),
      ring_(ring),
      log_(log),
      sets_(sets),
      spare_sets_(EvictionPolicy(sets.geometry().set_count).floor()) {}

Shares::Reservation::Reservation(Shares& shares, const Volume& volume, uint64_t weight)
    : shares_(shares), volume_(volume.id) {
  if (!shares.limited(volume)) return;
  weight_ = weight;
  const uint64_t own_reserved = shares.reserved_.at(volume_).fetch_add(weight);
  const uint64_t all_reserved = shares.all_reserved_.fetch_add(weight);
  granted_ = !shares.log_used(volume, 1, own_reserved, all_reserved) && !shares.sets_used(volume);
}

Shares::Reservation::~Reservation() {
  if (weight_ == 0) return;
  shares_.reserved_.at(volume_) -= weight_;
  shares_.all_reserved_ -= weight_;
}

bool Shares::limited(const Volume& volume) const {
  return volumes_.several() || volume.disk.impaired();
}

double Shares::fraction_of_log(uint64_t weight) const { return log_.share_of(weight, 0); }

bool Shares::log_used(const Volume& volume, double part) const {
  return limited(volume) && log_used(volume, part, 0, 0);
}

bool Shares::log_used(const Volume& volume, double part, uint64_t own_reserved,
                      uint64_t all_reserved) const {
  // The ring is read first, because a record enters the log before the ring stops counting it.
  const uint64_t own_in_ring = ring_.unlogged().of(volume.id);
  const uint64_t all_in_ring = ring_.unlogged().total();
  const double own = fraction_of_log(own_reserved + own_in_ring + log_.live().of(volume.id));
  const double all = fraction_of_log(all_reserved + all_in_ring + log_.live().total());
  double share = volumes_.several() ? kTimesUnused * (kLiveLimit - all) : kLiveLimit;
  if (!volume.disk.impaired()) {
    if (own == 0) return false;
  } else if (volumes_.several()) {
    share = std::min(share, kImpairedLogShare);
  }
  return own >= part * share && volume.disk.online();
}

// An impaired volume may dirty half of the sets that the other volumes have not dirtied.
bool Shares::sets_used(const Volume& volume, double part) const {
  if (!volumes_.several() || !volume.disk.impaired() || !volume.disk.online()) return false;
  const uint64_t own = sets_.dirty_sets(volume.id);
  const uint64_t not_dirty = sets_.geometry().set_count - sets_.usage().dirty_sets;
  return static_cast<double>(2 * own) >= part * static_cast<double>(own + not_dirty);
}

bool Shares::saturated(const Volume& volume) const {
  constexpr double kNearly = 0.8;
  return volume.disk.impaired() && (log_used(volume, kNearly) || sets_used(volume, kNearly));
}

bool Shares::may_dirty_sets(const Volume& volume, uint64_t count, bool dense) const {
  if (!volumes_.several() || !volume.disk.online()) return true;
  if (!dense && sets_used(volume)) return false;
  const uint64_t not_dirty = sets_.geometry().set_count - sets_.usage().dirty_sets;
  return not_dirty >= count + std::min(sets_.dirty_sets(volume.id), spare_sets_);
}

bool Shares::overcommitted() const {
  const uint64_t in_ring = ring_.unlogged().total();
  return fraction_of_log(in_ring + log_.live().total()) > kLiveLimit;
}

uint64_t Shares::max_write_bytes(const Volume& volume) const {
  if (!limited(volume)) return ring_.max_append_bytes();
  return std::min(ring_.max_append_bytes(), std::bit_floor(log_.area().max_frame_payload()));
}

}  // namespace dormouse
