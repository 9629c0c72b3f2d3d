#pragma once

#include "cache/base/mutex.h"
#include "cache/device/device.h"

struct io_uring;

namespace dormouse {

// Hands many writes to the kernel at once, with io_uring, so that an SSD works on them side by
// side. Thread-safe; callers do not wait for each other.
class WriteQueue {
 public:
  // Returns the writes that are still to be done by other means: those cut short, or all of them
  // where io_uring is forbidden. None is in flight on return.
  Result<std::vector<Device::Write>> write(int fd, std::span<const Device::Write> writes);

 private:
  struct CloseRing {
    void operator()(io_uring* ring) const;
  };
  using Ring = std::unique_ptr<io_uring, CloseRing>;
  // Null if there is none to be had. Rings are made on first use, which is after any fork.
  Ring take_ring();

  Mutex mutex_;
  std::vector<Ring> idle_ GUARDED_BY(mutex_);
  bool forbidden_ GUARDED_BY(mutex_) = false;
};

}  // namespace dormouse
