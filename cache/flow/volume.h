#pragma once

#include "cache/base/counter.h"
#include "cache/hdd/disk.h"
#include "cache/ssd/root.h"

namespace dormouse {

enum class WriteMode { write_back, write_through_async, write_through, write_around };
const char* name_of(WriteMode mode);

struct VolumeSetup {
  std::string name;
  std::unique_ptr<Device> device;
  std::shared_ptr<Spindle> spindle;
  WriteMode mode = WriteMode::write_back;
};

// One export and its disk. Thread-safe.
struct Volume {
  Volume(Runtime& runtime, VolumeId volume_id, VolumeSetup setup)
      : id(volume_id),
        name(std::move(setup.name)),
        mode(setup.mode),
        disk(runtime, std::move(setup.device), std::move(setup.spindle)),
        write_through_lock(runtime) {}

  uint64_t size_bytes() const { return disk.info().size_bytes; }
  Range range() const { return Range::sized(address_of(id, 0), size_bytes()); }
  // As of now, except for the modification stamp, which only a clean stop records.
  VolumeRecord record() const;

  const VolumeId id;
  const std::string name;
  std::atomic<uint64_t> binding = 0;
  std::atomic<WriteMode> mode;
  Disk disk;

  std::atomic<int> connections = 0;  // the server's count; far below zero once it is closed to them
  std::atomic<int> emptying = 0;  // how many want its records out of the log, not carried forward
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

  Volume& add(std::unique_ptr<Volume> volume);
  void unlist(VolumeId id) { listed_.at(id) = nullptr; }

 private:
  std::array<std::atomic<Volume*>, kMaxVolumes> listed_{};
  std::array<std::atomic<Volume*>, kMaxVolumes> last_listed_{};
  Mutex mutex_;
  std::vector<std::unique_ptr<Volume>> owned_ GUARDED_BY(mutex_);
};

}  // namespace dormouse
