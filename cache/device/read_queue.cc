#include "cache/device/read_queue.h"

#include <liburing.h>
#include <poll.h>
#include <pthread.h>

#include <cerrno>
#include <system_error>
#include <utility>

namespace dormouse {
namespace {

// The most that Linux transfers in one request is a little under 2 GiB.
constexpr uint64_t kMaxUringReadBytes = GiB;

Uring open_uring_for_reads(unsigned entries) {
#ifdef IORING_SETUP_COOP_TASKRUN
  // From Linux 5.19, this spares a busy thread an interrupt for each completion.
  if (Uring ring = open_uring(entries, IORING_SETUP_COOP_TASKRUN)) return ring;
#endif
  Uring ring = open_uring(entries);
  // This feature came in Linux 5.6, together with the plain read operation.
  return ring && (ring->features & IORING_FEAT_RW_CUR_POS) != 0 ? std::move(ring) : nullptr;
}

// A system call filter may let a ring be made, and then forbid its use.
bool takes_requests(io_uring* ring) {
  io_uring_prep_nop(io_uring_get_sqe(ring));
  io_uring_cqe* entry = nullptr;
  if (io_uring_submit(ring) != 1 || io_uring_wait_cqe(ring, &entry) != 0) return false;
  io_uring_cqe_seen(ring, entry);
  return true;
}

}  // namespace

ReadQueue::~ReadQueue() {
  if (!running_) return;
  {
    const Lock lock(mutex_);
    closing_ = true;
  }
  running_->doorbell.ring();
  running_->thread.join();
}

bool ReadQueue::start(uint64_t offset, MutableBytes out, Device::ReadDone& done) {
  const Lock lock(mutex_);
  if (!ensure_running() || unused_.empty()) return false;
  *unused_.back() = {offset, out, std::move(done)};
  queued_.push_back(unused_.back());
  unused_.pop_back();
  needs_doorbell_ = asleep_;
  return true;
}

void ReadQueue::submit() {
  if (!needs_doorbell_) return;
  {
    const Lock lock(mutex_);
    if (!needs_doorbell_) return;
    needs_doorbell_ = asleep_ = false;
  }
  running_->doorbell.ring();
}

bool ReadQueue::ensure_running() {
  if (running_ || forbidden_) return !forbidden_;
  auto running = std::make_unique<Running>();
  if (!running->doorbell.valid()) return false;
  running->ring = open_uring_for_reads(kDepth + 1);  // one entry watches the doorbell
  forbidden_ = !running->ring || !takes_requests(running->ring.get());
  if (forbidden_) return false;
  running_ = std::move(running);
  try {
    running_->thread = std::thread([this] { serve(); });
  } catch (const std::system_error&) {
    running_.reset();
    return false;
  }
  for (Read& read : running_->reads) unused_.push_back(&read);
  return true;
}

void ReadQueue::serve() {
  pthread_setname_np(pthread_self(), "dm-ssd-read");
  io_uring* ring = running_->ring.get();
  std::vector<Read*> finished;
  watch_doorbell();
  while (take_queued_reads(finished)) {
    // Entries that the kernel could not take stay in the ring, and the next call submits them.
    const int submitted = io_uring_submit_and_wait(ring, 1);
    if (submitted < 0 && submitted != -EINTR) std::this_thread::sleep_for(1ms);
    {
      const Lock lock(mutex_);
      needs_doorbell_ = asleep_ = false;
    }
    for (io_uring_cqe* entry = nullptr; io_uring_peek_cqe(ring, &entry) == 0;) {
      auto* read = static_cast<Read*>(io_uring_cqe_get_data(entry));
      const int result = entry->res;
      io_uring_cqe_seen(ring, entry);
      if (read == nullptr) {
        running_->doorbell.clear();
        watch_doorbell();
      } else if (complete(*read, result)) {
        finished.push_back(read);
      }
    }
  }
}

// Recycles the finished reads, and moves the queued reads to the ring. False if the thread may end.
bool ReadQueue::take_queued_reads(std::vector<Read*>& finished) {
  const Lock lock(mutex_);
  unused_.insert(unused_.end(), finished.begin(), finished.end());
  finished.clear();
  for (Read* read : queued_) prepare(*read);
  queued_.clear();
  asleep_ = true;
  return !closing_ || unused_.size() < kDepth;
}

void ReadQueue::watch_doorbell() {
  io_uring_sqe* entry = io_uring_get_sqe(running_->ring.get());
  io_uring_prep_poll_add(entry, running_->doorbell.descriptor(), POLLIN);
  io_uring_sqe_set_data(entry, nullptr);
}

void ReadQueue::prepare(Read& read) {
  io_uring_sqe* entry = io_uring_get_sqe(running_->ring.get());
  const auto size = static_cast<unsigned>(std::min(read.rest.size(), kMaxUringReadBytes));
  io_uring_prep_read(entry, file_, read.rest.data(), size, read.offset);
  io_uring_sqe_set_data(entry, &read);
}

// Returns false if the kernel read only a part, and has been asked for the rest.
bool ReadQueue::complete(Read& read, int result) {
  if (result > 0) {
    read.rest = read.rest.subspan(static_cast<size_t>(result));
    read.offset += static_cast<uint64_t>(result);
  }
  if (!read.rest.empty() && (result > 0 || result == -EINTR)) {
    prepare(read);
    return false;
  }
  Status outcome;
  if (!read.rest.empty()) {
    const int error = result == 0 ? EIO : -result;
    outcome = system_failure(error, fmt::format("read {} at {}", name_, read.offset));
  }
  std::exchange(read.done, nullptr)(outcome);
  return true;
}

}  // namespace dormouse
