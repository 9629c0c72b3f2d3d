// Runs compaction passes in the background, each volume's on a thread of its own, and backs off
// from a volume whose passes fail. Only the Compactor's thread calls it, unless a method says
// otherwise.
#pragma once

#include "cache/reclaim/compaction_pass.h"
#include "cache/volume/volume_tasks.h"

namespace dormouse {

class BackgroundPasses {
 public:
  // `on_finished` is called after each pass, on the thread of that pass.
  BackgroundPasses(Store& store, SetCleaner& cleaner, std::function<void()> on_finished)
      : store_(store),
        cleaner_(cleaner),
        tasks_(store.runtime, "dm-compaction", std::move(on_finished)) {}

  // Starts a pass over the whole volume, which must not be busy.
  void start(Volume& volume, CompactionPass::Plan plan);
  // Any thread may call this, to say that the volume is running out of its share of the log.
  void note_short_of_share(const Volume& volume) { short_of_share_ |= volume_bit(volume.id); }
  // Starts passes over the oldest entries of those volumes, wherever in the log the entries are.
  void start_for_volumes_short_of_share();
  // True if a pass has moved data to a set or a disk since the last call.
  bool take_progress() { return progress_.exchange(false); }

  // These three are as in VolumeTasks.
  uint64_t busy() const { return tasks_.busy(); }
  void await_change(uint64_t seen, Duration limit) { tasks_.await_change(seen, limit); }
  void join() { tasks_.join(); }

 private:
  // What a volume's pass leaves for the next. While a pass runs, only its thread touches this.
  struct Retry {
    Backoff backoff{100ms, 5s};
    Instant at;                  // a failing disk is not tried before this time
    bool freed_nothing = false;  // although the last pass failed, or was meant to free space
  };
  void run(Volume& volume, CompactionPass::Plan plan);
  bool store_dense_sets(CompactionPass::Plan plan);

  Store& store_;
  SetCleaner& cleaner_;
  std::atomic<uint64_t> short_of_share_ = 0;  // a bit for each volume
  std::array<Retry, kMaxVolumes> retries_;
  std::atomic<bool> progress_ = false;
  VolumeTasks tasks_;
};

}  // namespace dormouse
