// The engine's interface for administration: the operator's commands, and changes to the volumes.
// Any thread may call it while clients are served, but only one at a time may add, grow or remove
// a volume. The calls may wait for a hard disk. Each `volume` comes from CacheStatus::volumes().
#pragma once

#include "cache/volume/volume.h"

namespace dormouse {

struct Components;

class AdminPort {
 public:
  explicit AdminPort(Components& parts) : parts_(parts) {}

  // The new volume is durably on record on return. If its disk is `shared` with the peer, the disk
  // starts offline.
  Status add_volume(VolumeSetup setup, bool shared);
  // `device` is the volume's disk, opened again. The volume gets `size_bytes` of it, or all of it.
  // The new size is durable on return.
  Status grow_volume(const Volume& volume, std::unique_ptr<Device> device, uint64_t size_bytes = 0);
  // Writes back a volume that no client uses, and durably removes it. Data that cannot be written
  // back makes the call fail, unless `discard_dirty_data` allows it to be dropped.
  Status remove_volume(const Volume& volume, bool discard_dirty_data = false);
  // Applies to the writes that begin afterwards. The mode is not stored.
  void set_mode(const Volume& volume, WriteMode mode);

  // On return the volume's disk durably holds every earlier write.
  Status write_through(const Volume& volume);
  // The same for every volume, and the cache durably records that the data is clean. It goes on
  // past a volume that fails, and its error names every such volume.
  Status drain();
  // Lets a stopped node write the disks that it shares with its peer. The caller has made sure that
  // the peer cannot.
  void take_shared_disks();

  // Writes back and stops every disk that has power control, whatever the policy says.
  Status sleep_disks();
  // Returns once every disk spins.
  Status wake_disks();

  // The dirty ranges that have failed their checksum, and still do when they are read again.
  Ranges lost_ranges();

 private:
  Components& parts_;
};

}  // namespace dormouse
