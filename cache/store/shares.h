// Decides how much of the log and of the sets each volume may fill with dirty data. Any thread may
// call it, and no call waits.
//
// A disk may stop at any moment, and its volume's dirty data then stays in the cache. So a volume's
// share is a multiple of what all volumes together leave unused. However many disks stop, the other
// volumes still have room, and whatever has entered the ring fits in the log.
//
// A volume with an impaired disk gets a smaller share. A lone volume with a sound disk has no
// limit. Neither has the standby of a shared disk, because the active node makes room for it.
#pragma once

#include "cache/ring/write_ring.h"
#include "cache/ssd/log.h"
#include "cache/ssd/set_store.h"
#include "cache/volume/volume.h"

namespace dormouse {

class Shares {
 public:
  Shares(const Volumes& volumes, const WriteRing& ring, const Log& log, const SetStore& sets);

  // Room in the log for one write. The writer holds the reservation until the ring has the write,
  // from when the ring's own count covers it.
  class [[nodiscard]] Reservation {
   public:
    // A refused reservation converts to false.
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

  // True if the volume has used the fraction `part` of its share of the log, or of the sets.
  bool log_used(const Volume& volume, double part = 1) const;
  bool sets_used(const Volume& volume, double part = 1) const;
  // True if the volume's disk is impaired and the volume has nearly used one of its shares.
  bool saturated(const Volume& volume) const;
  // True if the volume may dirty `count` more sets with data from the log or the ring. `dense` data
  // may go beyond an impaired volume's share, because the other volumes need the log more than the
  // sets.
  bool may_dirty_sets(const Volume& volume, uint64_t count, bool dense) const;
  // True if the log cannot take all that is in the ring until some data has left the log.
  bool overcommitted() const;
  // The largest write that one reservation may cover.
  uint64_t max_write_bytes(const Volume& volume) const;

 private:
  bool limited(const Volume& volume) const;
  double fraction_of_log(uint64_t weight) const;
  bool log_used(const Volume& volume, double part, uint64_t own_reserved,
                uint64_t all_reserved) const;

  const Volumes& volumes_;
  const WriteRing& ring_;
  const Log& log_;
  const SetStore& sets_;
  const uint64_t spare_sets_;  // the most sets that a volume must leave to the others
  std::array<std::atomic<uint64_t>, kMaxVolumes> reserved_{};  // in units of log_weight()
  std::atomic<uint64_t> all_reserved_ = 0;
};

// How long a waiter sleeps before it looks for room again. The interval grows with the wait.
inline Duration poll_interval(Duration waited) {
  return std::clamp<Duration>(waited / 8, 500us, 100ms);
}

}  // namespace dormouse
