#pragma once

#include "cache/base/counter.h"
#include "cache/hdd/disk.h"
#include "cache/ssd/superblock.h"

namespace dormouse {

enum class WriteMode { write_back, write_through_async, write_through, write_around };
const char* name_of(WriteMode mode);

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
  // For an absent disk: why it could not be opened, and its path or URI.
  Status absence;
  std::string location;
};

// Fails unless a volume of `size_bytes` fits on the disk and within the limits. 0 stands for the
// whole disk.
Status check_volume_limits(const std::string& name, const DeviceInfo& disk,
                           uint64_t size_bytes = 0);

// One export and its disk. Thread-safe.
struct Volume {
  // `info` describes the disk, but with the volume's size.
  Volume(Runtime& runtime, VolumeId volume_id, VolumeSetup setup, DeviceInfo info);

  uint64_t size_bytes() const { return disk.info().size_bytes; }
  Range range() const { return Range::sized(address_of(id, 0), size_bytes()); }
  // As of now, except for the modification stamp, which only a clean stop records. Until the disk
  // has been seen, it is what the start found.
  VolumeRecord record() const;

  const VolumeId id;
  const std::string name;
  std::atomic<uint64_t> binding = 0;
  std::atomic<WriteMode> mode;
  Disk disk;
  Shared<std::optional<VolumeRecord>>
      unchecked_record;  // its record, while it has not been checked

  // The server counts its clients here, and makes this far below zero to keep new ones out.
  mutable std::atomic<int> connections = 0;
  std::atomic<int> evacuations =
      0;                   // how many want its records out of the log, not relocated forward
  IoLock compaction_lock;  // held by whoever takes its entries out of the log
  std::atomic<Instant> writing_back_since = kNever;  // that holder has been using the disk
  IoLock write_through_lock;
  uint64_t written_through = 0;  // a sequence number, under that lock

  // Bytes that clients read, by where they were found.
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

  // In order of their numbers.
  std::vector<Volume*> all() { return listed<Volume>(); }
  std::vector<const Volume*> all() const { return listed<const Volume>(); }
  bool several() const { return count_ > 1; }

  Volume& add(std::unique_ptr<Volume> volume);
  void unlist(VolumeId id);

  // For messages: "data" at 4096+512, and so on. A long list is shortened.
  std::string describe(const Ranges& ranges) const;
  // Success if `lost` is empty, or else the Fault::corrupt that tells the operator which data it
  // is.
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
