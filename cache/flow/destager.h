#pragma once

#include "cache/base/worker.h"
#include "cache/flow/activity.h"
#include "cache/flow/eviction_policy.h"
#include "cache/flow/store.h"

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

  uint64_t floor() const { return floor_; }
  EvictionState state() const { return state_; }

 private:
  Duration step();
  EvictionState decide();
  Status make_victims();
  Status write_set(Volume& volume, Range set, MutableBytes scratch, Need need);

  Store& store_;
  Activity& activity_;
  EvictionPolicy policy_;  // the worker's own
  const uint64_t floor_;
  const uint64_t victim_reach_;
  std::atomic<EvictionState> state_ = EvictionState::normal;
  IoLock reclaim_lock_;
  Instant next_checkpoint_;
  Instant retry_at_;
  Backoff backoff_{100ms, 30s};
  Worker worker_;
};

}  // namespace dormouse
