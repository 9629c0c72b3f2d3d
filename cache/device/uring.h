// Owns an io_uring instance. Only one thread may use an instance at a time.
#pragma once

#include <memory>

struct io_uring;

namespace dormouse {

struct CloseUring {
  void operator()(io_uring* ring) const;
};
using Uring = std::unique_ptr<io_uring, CloseUring>;

// Null if the kernel lacks or forbids io_uring, or does not know the IORING_SETUP_* `flags`.
Uring open_uring(unsigned entries, unsigned flags = 0);

}  // namespace dormouse
