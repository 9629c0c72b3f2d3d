#include "cache/device/write_queue.h"

#include <liburing.h>

namespace dormouse {
namespace {
constexpr unsigned kWriteQueueDepth = 64;
}

WriteQueue::WriteQueue() = default;

WriteQueue::~WriteQueue() {
  if (ring_) io_uring_queue_exit(ring_.get());
}

Result<std::vector<Device::Write>> WriteQueue::write(int fd,
                                                     std::span<const Device::Write> writes) {
  const std::lock_guard lock(mutex_);
  if (!ring_ && !forbidden_) {
    ring_ = std::make_unique<io_uring>();
    forbidden_ = io_uring_queue_init(kWriteQueueDepth, ring_.get(), 0) != 0;
    if (forbidden_) ring_.reset();
  }
  std::vector<Device::Write> undone;
  Status failure;
  while (!writes.empty() && !forbidden_) {
    const auto batch = writes.first(std::min<size_t>(writes.size(), kWriteQueueDepth));
    for (size_t i = 0; i < batch.size(); ++i) {
      io_uring_sqe* entry = io_uring_get_sqe(ring_.get());
      io_uring_prep_write(entry, fd, batch[i].data.data(),
                          static_cast<unsigned>(batch[i].data.size()), batch[i].offset);
      entry->user_data = i;
    }
    const auto taken = static_cast<size_t>(
        std::max(io_uring_submit_and_wait(ring_.get(), static_cast<unsigned>(batch.size())), 0));
    // What the kernel left in the queue must never be submitted later.
    forbidden_ = taken < batch.size();
    for (size_t done = 0; done < taken; ++done) {
      io_uring_cqe* completion = nullptr;
      while (const int error = io_uring_wait_cqe(ring_.get(), &completion))
        CHECK(error == -EINTR || error == -EAGAIN);
      const Device::Write& write = batch[completion->user_data];
      const int result = completion->res;
      io_uring_cqe_seen(ring_.get(), completion);
      if (result == -EIO || result == -ENOSPC) {
        failure = system_failure(-result, fmt::format("write at {}", write.offset));
      } else if (result != static_cast<int>(write.data.size())) {
        undone.push_back(write);
      }
    }
    writes = writes.subspan(taken);
  }
  TRY(failure);
  undone.insert(undone.end(), writes.begin(), writes.end());
  return undone;
}

}  // namespace dormouse
