// A volume is one export with its hard disk, and Volumes is the engine's table of them. Any thread
// may use either. Nothing here is durable until a checkpoint stores the volumes' records.
#pragma once

#include "cache/base/counter.h"
#include "cache/hdd/disk.h"
#include "cache/ssd/superblock.h"

namespace dormouse {

enum class WriteMode { write_back, write_through_async, write_through, write_around };
const char* name_of(WriteMode mode);

// What the engine is given to add a volume.
struct VolumeSetup {
  std::string name;
  std::unique_ptr<Device> device;  // null if the disk is absent
  std::shared_ptr<Spindle> spindle;
  WriteMode mode = WriteMode::write_back;
  uint64_t size_bytes = 0;  // 0 for the size on record, or else the device's
  Duration io_timeout = 30s;
  // Opens the disk again, after it has been absent or has failed every read. It may hang, and
  // outlive the engine. Without it, the same device is tried again.
  Disk::Opener reopen;
  // If the disk is absent, these say why it could not be opened, and give its path or URI.
  Status absence;
  std::string location;
};

// Fails unless a volume of `size_bytes` fits on the disk and within the limits. 0 stands for the
// whole disk.
Status check_volume_limits(const std::string& name, const DeviceInfo& disk,
                           uint64_t size_bytes = 0);

struct Volume {
  // `info` describes the disk, but with the volume's size.
  Volume(Runtime& runtime, VolumeId volume_id, VolumeSetup setup, DeviceInfo info);

  uint64_t size_bytes() const { return disk.info().size_bytes; }
  Range range() const { return Range::sized(address_of(id, 0), size_bytes()); }
  // The record for the superblock. It has no modification stamp, which only a clean stop records.
  // While the disk has not been checked, this is the record that recovery found.
  VolumeRecord record() const;

  const VolumeId id;
  const std::string name;
  std::atomic<uint64_t> binding = 0;  // see VolumeRecord
  std::atomic<WriteMode> mode;
  Disk disk;
  // The stored record, which is kept unchanged until the disk has passed its checks.
  Shared<std::optional<VolumeRecord>> unchecked_record;

  // The server counts its clients here, and sets the count far below zero to keep new clients out.
  mutable std::atomic<int> connections = 0;
  // The number of evacuations in progress. While there are any, other passes relocate nothing.
  std::atomic<int> evacuations =
      0;  // how many want its records out of the log, not relocated forward
  // Whoever takes the volume's entries out of the log holds this lock.
  IoLock compaction_lock;
  // When the holder of that lock began a direct write-back, or kNever.
  std::atomic<Instant> writing_back_since = kNever;
  // The lock guards `written_through`, the last sequence number that write_through() has covered.
  IoLock write_through_lock;
  uint64_t written_through = 0;

  // The bytes that clients have read, by where they were found, and the bytes that they have
  // written.
  Counter read_from_memory;
  Counter read_from_ssd;
  Counter read_from_disk;
  Counter written;
};

// The engine's volumes, by number and by name. Lookups take no lock, because a Volume stays in
// memory for as long as the table does. Code outside the engine sees a const table, and through it
// only const volumes.
class Volumes {
 public:
  // These return null if no such volume is listed.
  Volume* find(VolumeId id) { return id < kMaxVolumes ? listed_.at(id).load() : nullptr; }
  const Volume* find(VolumeId id) const {
    return id < kMaxVolumes ? listed_.at(id).load() : nullptr;
  }
  const Volume* find(std::string_view name) const;

  // The volume that holds this address. Another thread may just have removed it; the result is
  // then the removed volume, whose disk is closed and refuses every request.
  Volume& at(Address address) { return last_listed(volume_of(address)); }
  const Volume& at(Address address) const { return last_listed(volume_of(address)); }
  Volume& numbered(VolumeId id) { return last_listed(id); }
  const Volume& numbered(VolumeId id) const { return last_listed(id); }
  // Turns a volume that was found through a const table back into the table's own.
  Volume& writable(const Volume& volume);

  // The volumes are in the order of their numbers.
  std::vector<Volume*> all() { return listed<Volume>(); }
  std::vector<const Volume*> all() const { return listed<const Volume>(); }
  bool several() const { return count_ > 1; }

  Volume& add(std::unique_ptr<Volume> volume);
  // Hides the volume from find() and all(). The object stays in memory.
  void unlist(VolumeId id);

  // Names the ranges for a message, as in: "data" at 4096+512. A long list is shortened.
  std::string describe(const Ranges& ranges) const;
  // Succeeds if `lost` is empty. Otherwise it fails with a Fault::corrupt that names the ranges.
  Status fail_if_lost(const Ranges& lost) const;

 private:
  Volume& last_listed(VolumeId id) const;
  template <class MaybeConstVolume>
  std::vector<MaybeConstVolume*> listed() const {
    std::vector<MaybeConstVolume*> found;
    for (Volume* volume : listed_) {
      if (volume != nullptr) found.push_back(volume);
    }
    return found;
  }

  std::array<std::atomic<Volume*>, kMaxVolumes> listed_{};
  std::array<std::atomic<Volume*>, kMaxVolumes> last_listed_{};
  std::atomic<size_t> count_ = 0;
  Mutex mutex_;
  std::vector<std::unique_ptr<Volume>> owned_ GUARDED_BY(mutex_);
};

}  // namespace dormouse
