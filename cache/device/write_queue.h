#pragma once

#include <mutex>

#include "cache/device/device.h"

struct io_uring;

namespace dormouse {

// Hands many writes to the kernel at once, with io_uring, so that an SSD works on them side by
// side. Thread-safe.
class WriteQueue {
 public:
  WriteQueue();
  ~WriteQueue();
  WriteQueue(const WriteQueue&) = delete;
  WriteQueue& operator=(const WriteQueue&) = delete;

  // Returns the writes that are still to be done by other means: those cut short, or all of them
  // where io_uring is forbidden. None is in flight on return.
  Result<std::vector<Device::Write>> write(int fd, std::span<const Device::Write> writes);

 private:
  std::mutex mutex_;                // held across I/O: real devices never run in a simulation
  std::unique_ptr<io_uring> ring_;  // made on first use, which is after any fork
  bool forbidden_ = false;
};

}  // namespace dormouse
