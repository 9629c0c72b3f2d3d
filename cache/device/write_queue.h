// Hands many writes to the kernel at once, with io_uring, so that an SSD works on them side by
// side.
//
// Any number of threads may call it. Each call blocks, on an io_uring instance of its own, so
// callers do not wait for each other. The writes are not flushed.
#pragma once

#include <vector>

#include "cache/base/mutex.h"
#include "cache/device/device.h"
#include "cache/device/uring.h"

namespace dormouse {

class WriteQueue {
 public:
  // Returns the writes that are still to be done by other means: those cut short, or all of them
  // where io_uring is forbidden. None is in flight on return.
  Result<std::vector<Device::Write>> write(int fd, std::span<const Device::Write> writes);

 private:
  // Null where io_uring is forbidden. Rings are made on first use, which is after any fork.
  Uring take_ring();

  Mutex mutex_;
  std::vector<Uring> idle_ GUARDED_BY(mutex_);
  bool forbidden_ GUARDED_BY(mutex_) = false;
};

}  // namespace dormouse
