#pragma once

#include "cache/flow/fold_pass.h"

namespace dormouse {

// Keeps room in the log by folding its tail, and slows writers smoothly when they outrun that.
// Thread-safe.
class Folder {
 public:
  Folder(Store& store, Destager& destager);
  void start();
  void stop() { worker_.stop(); }
  void notice() { worker_.wake(); }

  // Takes out of the log everything that it holds for the volume now, except lost ranges. Returns
  // the sets that this dirtied.
  Result<std::vector<Address>> empty(Volume& volume, Need need, const KeepGoing& keep_going);
  // Drops what the log and the sets hold of the whole blocks that `choose` returns, dirty or not.
  // Whatever is logged after `choose` is called stays.
  void forget(const std::function<Ranges()>& choose);
  // Moves the tail past everything that the log holds now, so that no replay meets it again.
  Status turn_over();
  // Keeps passes from starting, unless one is running; the guard is then empty.
  IoGuard hold_if_idle() { return {pass_lock_, std::try_to_lock}; }

  // Called before each write; sleeps if the log is filling up.
  void pace(uint64_t bytes);

 private:
  Duration step();
  void store_dense_sets(FoldPass::Plan plan);

  Store& store_;
  Destager& destager_;
  IoLock pass_lock_;
  Backoff backoff_{100ms, 30s};
  std::atomic<Instant> retry_at_;
  std::atomic<double> freed_share_per_second_ = 0;
  Mutex mutex_;
  Instant next_write_at_ GUARDED_BY(mutex_);
  Worker worker_;
};

}  // namespace dormouse
