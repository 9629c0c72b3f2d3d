// Wakes a thread that waits on descriptors, in poll() or in io_uring. Any thread may call it.
#pragma once

#include <sys/eventfd.h>

#include "cache/base/posix.h"

namespace dormouse {

class Doorbell {
 public:
  // False if the system had no descriptor to give.
  bool valid() const { return event_.valid(); }
  // The descriptor is readable from ring() until clear().
  int descriptor() const { return event_.get(); }

  void ring() const { eventfd_write(event_.get(), 1); }
  void clear() const {
    eventfd_t rings = 0;
    eventfd_read(event_.get(), &rings);
  }

 private:
  Descriptor event_{eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK)};
};

}  // namespace dormouse
