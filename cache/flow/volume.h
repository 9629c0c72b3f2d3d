#pragma once

#include "cache/base/counter.h"
#include "cache/hdd/disk.h"
#include "cache/ssd/root.h"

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
  Shared<std::optional<VolumeRecord>> unseen_disk;  // its record, while it has not been checked

  std::atomic<int> connections = 0;  // the server's count; far below zero once it is closed to them
  std::atomic<int> emptying = 0;  // how many want its records out of the log, not carried forward
  IoLock fold_lock;               // held by whoever takes its entries out of the log
  std::atomic<Instant> spilling_since = kNever;  // that holder has been using the disk
  IoLock write_through_lock;
  uint64_t written_through = 0;  // a sequence number, under that lock

  // Bytes that clients read, by where they were found.
  Counter read_from_memory;
  Counter read_from_ssd;
  Counter read_from_disk;
  Counter written;
};

// Lookups take no lock: a Volume stays in memory for as long as the table does.
class Volumes {
 public:
  Volume* find(VolumeId id) const { return id < kMaxVolumes ? listed_.at(id).load() : nullptr; }
  Volume* find(std::string_view name) const;
  // Or the one that last had this number, with its disk closed: a removal may overtake a look.
  Volume& at(Address address) const;
  Volume& numbered(VolumeId id) const { return at(address_of(id, 0)); }
  std::vector<Volume*> all() const;
  bool several() const { return count_ > 1; }

  Volume& add(std::unique_ptr<Volume> volume);
  void unlist(VolumeId id);

 private:
  std::array<std::atomic<Volume*>, kMaxVolumes> listed_{};
  std::array<std::atomic<Volume*>, kMaxVolumes> last_listed_{};
  std::atomic<size_t> count_ = 0;
  Mutex mutex_;
  std::vector<std::unique_ptr<Volume>> owned_ GUARDED_BY(mutex_);
};

}  // namespace dormouse
