#pragma once

#include "cache/device/device.h"
#include "cache/ssd/geometry.h"

namespace dormouse {

constexpr uint32_t kFormatVersion = 1;
constexpr size_t kMaxVolumeNameBytes = 128;
constexpr size_t kMaxIdentityBytes = 512;
constexpr size_t kMaxOutOfSyncRuns = 32768;

// What the cache remembers of a hard disk, which itself carries no header.
struct VolumeRecord {
  VolumeId id = 0;
  uint64_t binding = 0;  // random, and new whenever the disk may have changed without us
  std::string name;
  uint64_t size_bytes = 0;
  std::string identity;
  uint32_t location_checksum = 0;   // of its path or URI
  uint64_t modification_stamp = 0;  // at the last clean stop
  std::vector<uint32_t> samples;    // see Fingerprint

  template <class Codec>
  void fields(Codec& codec) {
    codec(id, binding, name, size_bytes, identity, location_checksum, modification_stamp, samples);
  }
};

// Where replay starts, and what is known to follow.
struct LogMarks {
  uint64_t tail = 0;              // position of the first frame still needed
  uint64_t tail_sequence = 0;     // of the last record before it
  uint64_t durable = 0;           // frames before this position were flushed
  uint64_t generation = 0;        // counts opens
  uint64_t generation_start = 0;  // frames from here on belong to that generation

  template <class Codec>
  void fields(Codec& codec) {
    codec(tail, tail_sequence, durable, generation, generation_start);
  }
};

// Everything on the cache device hangs from this record, which is replaced atomically.
struct Superblock {
  uint64_t cache_id = 0;  // random; salts every checksum, so no earlier format's data is accepted
  Geometry geometry;
  bool map_written = false;     // format leaves that to the first open, and so stays atomic
  bool stopped_cleanly = true;  // the log holds everything that the ring did
  uint64_t ring_id = 0;
  uint64_t memory_losses = 0;  // how often the ring was gone when it was needed
  LogMarks log;
  std::vector<VolumeRecord> volumes;
  std::string pair_state;           // the replication layer's; opaque here
  uint64_t accounted_sequence = 0;  // see OutOfSyncMap
  Ranges out_of_sync;
  Ranges unconfirmed;  // changed too, unless the log accounts for all that is before its tail

  template <class Codec>
  void fields(Codec& codec) {
    codec(cache_id, geometry, map_written, stopped_cleanly, ring_id, memory_losses, log, volumes,
          pair_state, accounted_sequence, out_of_sync, unconfirmed);
  }
};

// The superblock and the set map are each stored twice. Copy 0 is written and flushed before copy 1
// is touched, so a power cut tears one at most; at rest they are equal, so one may rot. This is a
// write that makes the two equal again, which must come before any other.
struct CopyRepair {
  uint64_t offset;
  Buffer bytes;
};
Status apply_repairs(Device& device, const std::vector<CopyRepair>& repairs);

Buffer encode_superblock(Superblock superblock);
// Fault::invalid if the device has never been formatted.
Result<Superblock> read_superblock(Device& device, std::vector<CopyRepair>& repairs);
// Durable on return.
Status write_superblock(Device& device, int copy, const Buffer& encoded);

}  // namespace dormouse
