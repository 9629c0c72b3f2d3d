#pragma once

#include <deque>

#include "cache/base/worker.h"
#include "cache/ssd/eviction_policy.h"
#include "cache/store/activity.h"
#include "cache/store/store.h"
#include "cache/store/stream_meter.h"
#include "cache/volume/volume_tasks.h"

namespace dormouse {

// Asked between steps of long work; false ends it early, with what was done kept.
using KeepGoing = std::function<bool()>;

// Writes dirty sets back to their disks and keeps sets free. Each volume is written on a thread of
// its own. Thread-safe.
class SetCleaner {
 public:
  SetCleaner(Store& store, Activity& activity);
  void start();
  void stop();

  // Writes these sets of one volume back in address order, flushes, and only then marks them
  // clean. Goes on past a set that fails, and reports the first failure.
  Status write_back(Volume& volume, std::vector<Address> sets, WakeReason reason,
                    const KeepGoing& keep_going);
  // Evicts cold clean sets if free ones are below the floor. Touches no hard disk.
  Status reclaim();
  // Sets may have been taken or dirtied.
  void wake_if_short_of_sets();
  // The volume has used its share of the sets, however many are free.
  void make_room_for(const Volume& volume);
  // These sets have just been written whole. A long stream of them is shared with a disk that is
  // up: its newest sets are written back while DRAM still has them, which costs the SSD nothing.
  void note_bulk_write(const Ranges& sets);

  uint64_t floor() const { return floor_; }
  EvictionState state() const { return state_; }

 private:
  Duration step();
  EvictionState decide();
  std::vector<Address> take_streamed(uint64_t volume_mask);
  uint64_t ready_volumes();
  void start_writing(const std::vector<Address>& sets, uint64_t volume_mask, bool only_if_pressed);
  Status write_set(Volume& volume, Range set, MutableBytes scratch, WakeReason reason);

  Store& store_;
  Activity& activity_;
  Mutex policy_mutex_;
  EvictionPolicy policy_ GUARDED_BY(policy_mutex_);
  const uint64_t floor_;
  const uint64_t victim_reach_;
  std::atomic<EvictionState> state_ = EvictionState::normal;
  StreamMeter streams_;
  Mutex mutex_;
  std::deque<Address> streamed_ GUARDED_BY(mutex_);  // the newest last
  IoLock reclaim_lock_;
  Instant next_checkpoint_;
  // Choosing victims walks the table, so it waits while the same volumes are being written.
  Instant next_choice_;
  std::atomic<bool> writer_finished_ = false;
  std::atomic<uint64_t> short_of_share_ = 0;  // a bit for each volume
  // After a write-back that cleaned nothing; for whoever has the volume's task.
  struct Retry {
    Backoff backoff{100ms, 30s};
    Instant at;
  };
  std::array<Retry, kMaxVolumes> retries_;
  std::array<std::atomic<uint64_t>, kMaxVolumes> commits_{};  // of write-backs to each disk
  VolumeTasks writers_;
  Worker worker_;
};

}  // namespace dormouse
