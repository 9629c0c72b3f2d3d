#include "cache/device/uring.h"

#include <liburing.h>

namespace dormouse {

void CloseUring::operator()(io_uring* ring) const {
  io_uring_queue_exit(ring);
  delete ring;
}

Uring open_uring(unsigned entries, unsigned flags) {
  auto ring = std::make_unique<io_uring>();
  return Uring(io_uring_queue_init(entries, ring.get(), flags) == 0 ? ring.release() : nullptr);
}

}  // namespace dormouse
