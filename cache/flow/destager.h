#pragma once

#include <deque>

#include "cache/base/worker.h"
#include "cache/flow/activity.h"
#include "cache/flow/eviction_policy.h"
#include "cache/flow/store.h"
#include "cache/flow/stream_meter.h"

namespace dormouse {

// Asked between steps of long work; false ends it early, with what was done kept.
using KeepGoing = std::function<bool()>;

// Writes dirty sets back to their disks and keeps sets free. Thread-safe.
class Destager {
 public:
  Destager(Store& store, Activity& activity);
  void start();
  void stop() { worker_.stop(); }

  // Writes these sets of one volume back in address order, flushes, and only then marks them
  // clean. Goes on past a set that fails, and reports the first failure.
  Status write_back(Volume& volume, std::vector<Address> sets, Need need,
                    const KeepGoing& keep_going);
  // Evicts cold clean sets if free ones are below the floor. Touches no hard disk.
  Status reclaim();
  // Sets may have been taken or dirtied.
  void notice();
  // These sets have just been written whole. A long stream of them is shared with a disk that is
  // up: its newest sets are written back while DRAM still has them, which costs the SSD nothing.
  void note_placed(const Ranges& sets);

  uint64_t floor() const { return floor_; }
  EvictionState state() const { return state_; }

 private:
  Duration step();
  EvictionState decide();
  std::vector<Address> take_streamed();
  Status make_room(std::vector<Address> streamed);
  Status write_set(Volume& volume, Range set, MutableBytes scratch, Need need);

  Store& store_;
  Activity& activity_;
  EvictionPolicy policy_;  // the worker's own
  const uint64_t floor_;
  const uint64_t victim_reach_;
  std::atomic<EvictionState> state_ = EvictionState::normal;
  StreamMeter streams_;
  Mutex mutex_;
  std::deque<Address> streamed_ GUARDED_BY(mutex_);  // the newest last
  IoLock reclaim_lock_;
  Instant next_checkpoint_;
  Instant retry_at_;
  Backoff backoff_{100ms, 30s};
  Worker worker_;
};

}  // namespace dormouse
