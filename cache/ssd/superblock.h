// The superblock is the record from which recovery finds everything else on the cache device. It is
// stored in two copies, so that it can be replaced atomically. The functions here run on the
// caller's thread, and only one thread at a time may write.
#pragma once

#include "cache/device/device.h"
#include "cache/ssd/geometry.h"

namespace dormouse {

constexpr uint32_t kFormatVersion = 1;
constexpr size_t kMaxVolumeNameBytes = 128;
constexpr size_t kMaxIdentityBytes = 512;
// This many runs fill half of the space for a superblock.
constexpr size_t kMaxOutOfSyncRuns = 32768;

// What the cache remembers of a hard disk. The disk itself has no header.
struct VolumeRecord {
  VolumeId id = 0;
  // A random number, which is replaced whenever the disk may have changed behind the cache.
  uint64_t binding = 0;
  std::string name;
  uint64_t size_bytes = 0;
  std::string identity;
  uint32_t location_checksum = 0;   // of the disk's path or URI
  uint64_t modification_stamp = 0;  // at the last clean stop
  std::vector<uint32_t> samples;    // see fingerprint.h

  template <class Codec>
  void fields(Codec& codec) {
    codec(id, binding, name, size_bytes, identity, location_checksum, modification_stamp, samples);
  }
};

// Says where replay starts, and what is known to follow.
struct LogMarks {
  uint64_t tail = 0;               // the position of the first frame that is still needed
  uint64_t tail_sequence = 0;      // the last sequence number before the tail
  uint64_t durable = 0;            // the frames before this position were flushed
  uint64_t incarnation = 0;        // how often the cache has been opened for writing
  uint64_t incarnation_start = 0;  // from this position on, only frames of that incarnation count

  template <class Codec>
  void fields(Codec& codec) {
    codec(tail, tail_sequence, durable, incarnation, incarnation_start);
  }
};

struct Superblock {
  // A random number. It salts the checksums, so that no data from an earlier format is accepted.
  uint64_t cache_id = 0;
  Geometry geometry;
  // A format writes only the superblock, which makes it atomic. The first start writes the map.
  bool map_written = false;
  bool stopped_cleanly = true;  // the log holds everything that the ring held
  uint64_t ring_id = 0;         // identifies the write ring that continues this log
  uint64_t memory_losses = 0;   // how many starts found the ring lost or a disk changed
  LogMarks log;
  std::vector<VolumeRecord> volumes;
  std::string pair_state;  // belongs to replication, and is opaque here
  // The stored form of the OutOfSyncMap; see its Snapshot.
  uint64_t accounted_sequence = 0;
  Ranges out_of_sync;
  Ranges unconfirmed;

  template <class Codec>
  void fields(Codec& codec) {
    codec(cache_id, geometry, map_written, stopped_cleanly, ring_id, memory_losses, log, volumes,
          pair_state, accounted_sequence, out_of_sync, unconfirmed);
  }
};

// The superblock and the set map are each stored twice. Copy 0 is written and flushed before copy 1
// is touched, so a power cut tears at most one copy. At rest the copies are equal, so either may be
// damaged without loss. A CopyRepair is a write that makes them equal again.
struct CopyRepair {
  uint64_t offset;
  Buffer bytes;
};
// The repairs are durable on return. They must come before any other write to the device.
Status apply_repairs(Device& device, const std::vector<CopyRepair>& repairs);

Buffer encode_superblock(Superblock superblock);
// Returns copy 0, or copy 1 if copy 0 is damaged, and adds a repair if the two differ. Fails with
// Fault::invalid if the device has never been formatted.
Result<Superblock> read_superblock(Device& device, std::vector<CopyRepair>& repairs);
// The copy is durable on return.
Status write_superblock(Device& device, int copy, const Buffer& encoded);

}  // namespace dormouse
