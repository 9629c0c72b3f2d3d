// Reads from a hard disk, and afterwards copies the data into the sets, on a thread of its own, so
// that the reader does not wait for the SSD. Such a copy is a fill. If the queue is full or free
// slots are short, the data is not kept. Any thread may call it.
#pragma once

#include "cache/base/worker.h"
#include "cache/store/store.h"

namespace dormouse {

class Filler {
 public:
  // `on_sets_taken` is called after sets may have been taken from the free list.
  Filler(Store& store, uint64_t spare_sets, std::function<void()> on_sets_taken);
  void start();
  // Ends the thread, and writes what is still queued.
  void stop();

  // Reads whole blocks, and queues a fill if `keep` is set. The result is what the hard disk holds,
  // even where a higher tier has newer data.
  Result<std::shared_ptr<Buffer>> read(Range blocks, WakeReason reason, bool keep);
  // Writes what is queued, on the caller's thread.
  void write_queued();

 private:
  struct Fill {
    Range blocks;
    std::shared_ptr<Buffer> data;  // null if the read failed
    std::vector<SetStore::Reservation> reservations;
  };
  bool reserve_queue_space(Range blocks);
  uint64_t write_batch();
  void finish(std::vector<Fill> fills);

  Store& store_;
  const uint64_t spare_sets_;
  const std::function<void()> on_sets_taken_;
  Mutex mutex_;
  std::deque<Fill> queue_ GUARDED_BY(mutex_);
  uint64_t queued_bytes_ GUARDED_BY(mutex_) = 0;
  // The bytes that are queued or are still being read. They are counted by volume, so that a disk
  // that hangs takes no room from another.
  std::array<uint64_t, kMaxVolumes> promised_bytes_ GUARDED_BY(mutex_){};
  Worker worker_;
};

}  // namespace dormouse
