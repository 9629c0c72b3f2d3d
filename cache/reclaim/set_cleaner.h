// Writes dirty sets back to their disks, and evicts clean sets to keep some slots free.
// EvictionPolicy decides when. In the background, each volume is written on a thread of its own.
// Any thread may call it.
#pragma once

#include <deque>

#include "cache/base/worker.h"
#include "cache/ssd/eviction_policy.h"
#include "cache/store/activity.h"
#include "cache/store/store.h"
#include "cache/store/stream_meter.h"
#include "cache/volume/volume_tasks.h"

namespace dormouse {

// Long work calls this between its steps. If it returns false, the work ends early and keeps what
// it has done.
using KeepGoing = std::function<bool()>;

class SetCleaner {
 public:
  SetCleaner(Store& store, Activity& activity);
  void start();
  void stop();

  // Writes these sets of one volume back in address order, on the caller's thread. It flushes the
  // disk, and only then marks the blocks clean. It goes on past a set that fails, and returns the
  // first failure.
  Status write_back(Volume& volume, std::vector<Address> sets, WakeReason reason,
                    const KeepGoing& keep_going);
  // If fewer slots are free than the floor, evicts cold clean sets and stores a checkpoint, which
  // frees their slots. It touches no hard disk.
  Status reclaim();
  // Called after sets may have been allocated or dirtied.
  void wake_if_short_of_sets();
  // Has some of the volume's sets written back because it has used its share, however many are
  // free.
  void make_room_for(const Volume& volume);
  // Called after these sets have been written whole. If they continue a long stream and the disk is
  // spinning, they are written back at once. The page cache still has their data, so that costs the
  // SSD nothing.
  void note_bulk_write(const Ranges& sets);

  uint64_t floor() const { return floor_; }
  EvictionState state() const { return state_; }

 private:
  Duration step();
  EvictionState decide();
  std::vector<Address> take_streamed(uint64_t volume_mask);
  // Returns a bit for each volume whose write-back can begin now.
  uint64_t ready_volumes();
  // With `only_while_needed`, the write-back ends as soon as the policy stops asking for it.
  void start_write_back(const std::vector<Address>& sets, uint64_t volume_mask,
                        bool only_while_needed);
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
  std::deque<Address> streamed_ GUARDED_BY(mutex_);  // sets of long streams, the newest last
  IoLock reclaim_lock_;
  Instant next_checkpoint_;
  // Choosing victims walks the table, so it is repeated only at this time or when a writer
  // finishes.
  Instant next_choice_;
  std::atomic<bool> writer_finished_ = false;
  std::atomic<uint64_t> short_of_share_ = 0;  // a bit for each volume
  // The pause after a write-back that cleaned nothing. While a volume's task runs, only that task
  // touches its Retry.
  struct Retry {
    Backoff backoff{100ms, 30s};
    Instant at;
  };
  std::array<Retry, kMaxVolumes> retries_;
  // How many write-backs have been flushed to each disk.
  std::array<std::atomic<uint64_t>, kMaxVolumes> commits_{};
  VolumeTasks writers_;
  Worker worker_;
};

}  // namespace dormouse
