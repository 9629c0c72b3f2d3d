// Keeps many reads of one file in flight with io_uring, without a thread for each.
//
// Any number of threads may call it, and no call blocks. The queue has one thread of its own, which
// the first read starts and which sleeps while there is nothing to do. That thread hands all queued
// reads to the kernel with one system call, and runs their completions in batches. Callers do not
// submit for themselves, because the kernel finishes each read on the thread that submitted it:
// that would interrupt the caller, and then wake the queue's thread as well.
#pragma once

#include <atomic>
#include <thread>
#include <vector>

#include "cache/base/mutex.h"
#include "cache/device/device.h"
#include "cache/device/doorbell.h"
#include "cache/device/uring.h"

namespace dormouse {

class ReadQueue {
 public:
  static constexpr unsigned kDepth = 256;

  // `file` is open for direct I/O, and outlives the queue. `name` is for messages.
  ReadQueue(int file, std::string name) : file_(file), name_(std::move(name)) {}
  // Waits until every read has completed, whether or not it had been submitted.
  ~ReadQueue();
  ReadQueue(const ReadQueue&) = delete;
  ReadQueue& operator=(const ReadQueue&) = delete;

  // As Device::start_read. Declines where io_uring is forbidden, and while kDepth reads are
  // unfinished.
  bool start(uint64_t offset, MutableBytes out, Device::ReadDone& done);
  void submit();

 private:
  struct Read {
    uint64_t offset = 0;
    MutableBytes rest;
    Device::ReadDone done;
  };
  // What only a queue that is in use needs.
  struct Running {
    Uring ring;
    Doorbell doorbell;
    std::vector<Read> reads = std::vector<Read>(kDepth);
    std::thread thread;
  };

  bool ensure_running() REQUIRES(mutex_);
  void serve();
  bool take_queued_reads(std::vector<Read*>& finished);
  void watch_doorbell();
  void prepare(Read& read);
  bool complete(Read& read, int result);

  const int file_;
  const std::string name_;
  std::unique_ptr<Running> running_;  // set once, under mutex_
  // Reads were queued while the thread slept. Changes only under mutex_.
  std::atomic<bool> needs_doorbell_ = false;

  Mutex mutex_;
  std::vector<Read*> unused_ GUARDED_BY(mutex_);
  std::vector<Read*> queued_ GUARDED_BY(mutex_);
  bool asleep_ GUARDED_BY(mutex_) = false;  // the thread may not look at queued_ unless it is woken
  bool forbidden_ GUARDED_BY(mutex_) = false;
  bool closing_ GUARDED_BY(mutex_) = false;
};

}  // namespace dormouse
