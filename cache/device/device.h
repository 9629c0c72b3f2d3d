// Random-access storage with a volatile write cache: a block device, a file or an NBD export.
//
// Any number of threads may call a device at once, but two writes to one sector must not be in
// progress together. A write or a zero that has returned survives the end of this process. It
// survives a power cut only once a later flush() has succeeded.
//
// Blocking requests may have any alignment. The base class turns them into whole sectors in aligned
// memory, which is all that a subclass has to handle. Every request must lie inside the device.
#pragma once

#include <functional>
#include <memory>
#include <span>
#include <string>
#include <string_view>

#include "cache/base/range.h"
#include "cache/base/result.h"

namespace dormouse {

struct DeviceInfo {
  std::string name;      // the path or URI, for messages
  std::string identity;  // follows the device through a rename; empty if it has none
  uint64_t size_bytes = 0;
  uint64_t sector_bytes = 1;
  bool zeroes_quickly = false;  // zeroing changes metadata only
  bool cancels_reads = false;   // closing the device fails its started reads, even if it hangs
};

class Device {
 public:
  struct Write {
    uint64_t offset;
    Bytes data;
  };
  // Receives the outcome of a started read. It must not block, nor destroy the device.
  using ReadDone = std::function<void(const Status&)>;

  explicit Device(DeviceInfo info) : info_(std::move(info)) {}
  // Calls the ReadDone of every started read before it returns.
  virtual ~Device() = default;

  const DeviceInfo& info() const { return info_; }

  Status read(uint64_t offset, MutableBytes out);
  // Queues a read without blocking. `done` is called exactly once, on another thread, and `out`
  // must stay valid until then. The read may not begin until somebody calls submit_reads().
  //
  // Returns false, and never calls `done`, if the device has no such reads, if too many are in
  // flight, or if the request is not whole sectors in aligned memory. The caller then uses read().
  // The first call may start a thread, so the process must not fork afterwards.
  [[nodiscard]] bool start_read(uint64_t offset, MutableBytes out, ReadDone done);
  // Begins every queued read, without blocking. One call for many reads saves system calls.
  virtual void submit_reads() {}

  // A write that fails may have changed any part of its range.
  Status write(uint64_t offset, Bytes data);
  // Does writes that share no sector, in any order. None is in progress on return.
  virtual Status write_many(std::span<const Write> writes);
  // Makes the range read as zeroes. With `may_deallocate`, the range may give up its space.
  Status zero(uint64_t offset, uint64_t length, bool may_deallocate);
  // Writes zeroes as data, whereas zero() may change only the device's metadata.
  Status write_zeroes(Range offsets);
  // Makes durable every write and zero that returned before this call. After a failure any of them
  // may be lost, even if a later flush succeeds.
  virtual Status flush() = 0;
  // An NBD device repeats its unflushed writes when its server restarts. After this call it never
  // repeats the writes made so far, so another node may take the disk over.
  virtual void abandon_unflushed() {}

  // The parts of `offsets` that may hold something other than zeroes.
  virtual Ranges allocated(Range offsets) { return {offsets}; }
  // A number that changes whenever anyone writes to the device, or 0 if the device keeps none.
  virtual uint64_t modification_stamp() { return 0; }

 protected:
  virtual Status read_sectors(uint64_t offset, MutableBytes out) = 0;
  // May move from `done`. The default declines.
  virtual bool start_read_sectors(uint64_t offset, MutableBytes out, ReadDone& done);
  virtual Status write_sectors(uint64_t offset, Bytes data) = 0;
  // The default writes zeroes.
  virtual Status zero_sectors(Range offsets, bool may_deallocate);

  // True if the request is whole sectors, in memory that suits direct I/O.
  bool aligned(uint64_t offset, Bytes bytes) const;

 private:
  DeviceInfo info_;
};

// How a local device is locked for as long as it is open. `none` is for a device whose lock this
// node holds already.
enum class Locking { exclusive, shared, none };

// `location` is a block device, a file or an NBD URI. Opening starts no thread.
Result<std::unique_ptr<Device>> open_device(const std::string& location,
                                            Locking locking = Locking::exclusive);
bool is_nbd_uri(std::string_view location);

Result<std::unique_ptr<Device>> open_file_device(const std::string& path, Locking locking);
Result<std::unique_ptr<Device>> open_nbd_device(const std::string& uri);

}  // namespace dormouse
