#pragma once

#include "cache/base/worker.h"
#include "cache/store/store.h"

namespace dormouse {

// Reads from the HDD, and copies what it read into the sets after the reader has its answer. When
// the queue is full or free sets are short, data is just not kept. Thread-safe.
class Filler {
 public:
  // `on_sets_taken` is called after sets may have been taken from the free list.
  Filler(Store& store, uint64_t spare_sets, std::function<void()> on_sets_taken);
  void start();
  // Finishes what is queued.
  void stop();

  // `blocks` are whole. The result holds what the HDD has there, whatever lies above it.
  Result<std::shared_ptr<Buffer>> read(Range blocks, WakeReason reason, bool keep);
  // Writes what is queued, on the caller's thread.
  void write_queued();

 private:
  struct Fill {
    Range blocks;
    std::shared_ptr<Buffer> data;
    std::vector<SetStore::Reservation> reservations;
  };
  bool make_room(Range blocks);
  void finish(const Fill& fill, Bytes data);

  Store& store_;
  const uint64_t spare_sets_;
  const std::function<void()> on_sets_taken_;
  Mutex mutex_;
  std::deque<Fill> queue_ GUARDED_BY(mutex_);
  uint64_t queued_bytes_ GUARDED_BY(mutex_) = 0;
  // Queued, or still being read. By volume, so that a disk that hangs takes no room from another.
  std::array<uint64_t, kMaxVolumes> promised_bytes_ GUARDED_BY(mutex_){};
  Worker worker_;
};

}  // namespace dormouse
