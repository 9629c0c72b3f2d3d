#pragma once

#include <memory>
#include <string>

#include "cache/base/range.h"
#include "cache/base/result.h"

namespace dormouse {

struct DeviceInfo {
  std::string name;      // the path or URI, for messages
  std::string identity;  // follows the device through a rename; empty if it has none
  uint64_t size_bytes = 0;
  uint64_t sector_bytes = 1;
  bool zeroes_quickly = false;  // zeroing changes metadata only
};

// Random-access storage with a volatile write cache. Thread-safe, except that two writes to one
// sector must not run at once. Requests may have any alignment; the base class turns them into
// whole sectors in aligned memory.
class Device {
 public:
  explicit Device(DeviceInfo info) : info_(std::move(info)) {}
  virtual ~Device() = default;

  const DeviceInfo& info() const { return info_; }

  Status read(uint64_t offset, MutableBytes out);
  // On return the data outlives this process; only flush() makes it outlive the power.
  Status write(uint64_t offset, Bytes data);
  struct Write {
    uint64_t offset;
    Bytes data;
  };
  // Writes that share no sector, in any order. The default does one after another.
  virtual Status write_many(std::span<const Write> writes);
  Status zero(uint64_t offset, uint64_t length, bool may_deallocate);
  // Really writes them, where zero() may only make a note.
  Status write_zeroes(Range offsets);
  virtual Status flush() = 0;
  // A device that would repeat unflushed writes after a fault below it must no longer do so.
  virtual void abandon_unflushed() {}

  // The parts of `offsets` that may hold something other than zeroes.
  virtual Ranges allocated(Range offsets) { return {offsets}; }
  // Changes whenever anyone writes to the device; 0 if it cannot tell.
  virtual uint64_t modification_stamp() { return 0; }

 protected:
  virtual Status read_sectors(uint64_t offset, MutableBytes out) = 0;
  virtual Status write_sectors(uint64_t offset, Bytes data) = 0;
  // The default writes zeroes.
  virtual Status zero_sectors(Range offsets, bool may_deallocate);

  bool aligned(uint64_t offset, Bytes bytes) const;

 private:
  DeviceInfo info_;
};

// How a local device is locked for as long as it is open. `none` is for one that we hold already.
enum class Locking { exclusive, shared, none };

// `location` is a block device, a file or an NBD URI.
Result<std::unique_ptr<Device>> open_device(const std::string& location,
                                            Locking locking = Locking::exclusive);
bool is_nbd_uri(std::string_view location);

Result<std::unique_ptr<Device>> open_file_device(const std::string& path, Locking locking);
Result<std::unique_ptr<Device>> open_nbd_device(const std::string& uri);

}  // namespace dormouse
