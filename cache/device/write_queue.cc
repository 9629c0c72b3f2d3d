#include "cache/device/write_queue.h"

#include <liburing.h>

namespace dormouse {
namespace {
constexpr unsigned kWriteQueueDepth = 64;
}

Uring WriteQueue::take_ring() {
  const Lock lock(mutex_);
  if (!idle_.empty()) {
    Uring ring = std::move(idle_.back());
    idle_.pop_back();
    return ring;
  }
  Uring ring = forbidden_ ? nullptr : open_uring(kWriteQueueDepth);
  forbidden_ = !ring;
  return ring;
}

Result<std::vector<Device::Write>> WriteQueue::write(int fd,
                                                     std::span<const Device::Write> writes) {
  Uring ring = take_ring();
  std::vector<Device::Write> undone;
  Status failure;
  while (!writes.empty() && ring) {
    const auto batch = writes.first(std::min<size_t>(writes.size(), kWriteQueueDepth));
    for (size_t i = 0; i < batch.size(); ++i) {
      io_uring_sqe* entry = io_uring_get_sqe(ring.get());
      io_uring_prep_write(entry, fd, batch[i].data.data(),
                          static_cast<unsigned>(batch[i].data.size()), batch[i].offset);
      entry->user_data = i;
    }
    const auto taken = static_cast<size_t>(
        std::max(io_uring_submit_and_wait(ring.get(), static_cast<unsigned>(batch.size())), 0));
    for (size_t done = 0; done < taken; ++done) {
      io_uring_cqe* completion = nullptr;
      while (const int error = io_uring_wait_cqe(ring.get(), &completion))
        CHECK(error == -EINTR || error == -EAGAIN);
      const Device::Write& write = batch[completion->user_data];
      const int result = completion->res;
      io_uring_cqe_seen(ring.get(), completion);
      if (result == -EIO || result == -ENOSPC) {
        failure = system_failure(-result, fmt::format("write at {}", write.offset));
      } else if (result != static_cast<int>(write.data.size())) {
        undone.push_back(write);
      }
    }
    // What the kernel left in the queue must never be submitted later.
    if (taken < batch.size()) ring.reset();
    writes = writes.subspan(taken);
  }
  if (const Lock lock(mutex_); ring) idle_.push_back(std::move(ring));
  TRY(failure);
  undone.insert(undone.end(), writes.begin(), writes.end());
  return undone;
}

}  // namespace dormouse
