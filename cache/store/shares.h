#pragma once

#include "cache/ring/write_ring.h"
#include "cache/ssd/log.h"
#include "cache/ssd/set_store.h"
#include "cache/volume/volume.h"

namespace dormouse {

// How much of the log and the sets each volume may fill with dirty data. Any disk may stop at any
// moment, and what its volume holds then stays. So a volume's share is a multiple of what all of
// them together leave unused: however many disks stop, the rest still have room, and whatever has
// entered the ring fits in the log. A volume whose disk is impaired gets less, and a lone volume
// whose disk is well has no limit. Nor has a shared disk's standby, for which the active makes
// room. Thread-safe; never waits.
class Shares {
 public:
  Shares(const Volumes& volumes, const WriteRing& ring, const Log& log, const SetStore& sets);

  // Room in the log for one write, held from before it enters the ring until it has.
  class [[nodiscard]] Reservation {
   public:
    // A failed claim is false.
    Reservation(Shares& shares, const Volume& volume, uint64_t weight);
    ~Reservation();
    Reservation(const Reservation&) = delete;
    Reservation& operator=(const Reservation&) = delete;
    explicit operator bool() const { return granted_; }

   private:
    Shares& shares_;
    const VolumeId volume_;
    uint64_t weight_ = 0;
    bool granted_ = true;
  };

  // Whether the volume has used `part` of what it may have of the log, or of the sets.
  bool log_used(const Volume& volume, double part = 1) const;
  bool sets_used(const Volume& volume, double part = 1) const;
  // True if the volume's disk is impaired and the volume has nearly used one of its shares.
  bool saturated(const Volume& volume) const;
  // Whether `count` more sets may take its data from the log or the ring. `dense` data may go
  // beyond a impaired volume's share, since the others miss the log more than the sets.
  bool may_dirty_sets(const Volume& volume, uint64_t count, bool dense) const;
  // Not all that is in the ring would fit in the log, unless some data left it.
  bool overcommitted() const;
  // The largest write that may be claimed at once.
  uint64_t max_write_bytes(const Volume& volume) const;

 private:
  bool limited(const Volume& volume) const;
  double fraction_of_log(uint64_t weight) const;
  bool log_used(const Volume& volume, double part, uint64_t own_claims, uint64_t all_claims) const;

  const Volumes& volumes_;
  const WriteRing& ring_;
  const Log& log_;
  const SetStore& sets_;
  const uint64_t reserved_sets_;
  std::array<std::atomic<uint64_t>, kMaxVolumes> claimed_{};
  std::atomic<uint64_t> all_claimed_ = 0;
};

// How long to sleep before looking for room again: briefly at first, and then less eagerly.
inline Duration poll_interval(Duration waited) {
  return std::clamp<Duration>(waited / 8, 500us, 100ms);
}

}  // namespace dormouse
