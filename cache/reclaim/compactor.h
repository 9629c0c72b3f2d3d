#pragma once

#include "cache/reclaim/compaction_pass.h"
#include "cache/volume/volume_tasks.h"

namespace dormouse {

// Keeps room in the log by compaction its tail, and slows writers smoothly when they outrun that.
// Each volume is compacted on its own thread, under its own compaction_lock. Whatever a volume
// leaves at the tail, because its disk fails or takes too long, is relogged to the head, so room
// never depends on one disk. Thread-safe.
class Compactor {
 public:
  Compactor(Store& store, SetCleaner& cleaner);
  void start();
  void stop();
  void wake() { worker_.wake(); }
  // The volume is running out of its share of the log, however empty that is.
  void make_room_for(const Volume& volume);
  // What has failed may work now.
  void retry_soon();

  // Takes out of the log everything that it holds for the volume now, except lost ranges. Returns
  // the sets that this dirtied.
  Result<std::vector<Address>> evacuate(Volume& volume, WakeReason reason,
                                        const KeepGoing& keep_going);
  // Drops what the log and the sets hold of the whole blocks that `choose` returns, dirty or not.
  // They lie in `volumes`, which are in ascending order. Whatever is logged after `choose` is
  // called stays.
  void discard(const std::vector<Volume*>& volumes, const std::function<Ranges()>& choose);
  // Moves the tail past everything that the log holds now, so that no replay meets it again.
  Status cycle_log();
  // Keeps the entries of these sets where they are, unless some are being moved; the result is
  // then empty.
  std::vector<IoGuard> try_pause(const Ranges& sets);

  // Called before each write; sleeps if the log is filling up.
  void throttle_write(uint64_t bytes);
  // True while throttle_write() may sleep.
  bool throttles_writes() const;

 private:
  // What one volume's passes leave for the next; for whoever has its task.
  struct Retry {
    Backoff backoff{100ms, 5s};
    Instant at;
    bool fruitless = false;
  };
  // One trip of the tail round the log, since a client's last record or the last gain of room.
  struct Lap {
    uint64_t end = 0;
    uint64_t last_sequence = UINT64_MAX;
    double fullness = 0;
    bool futile = false;  // it is complete
  };
  Duration step();
  Duration compact_tail();
  Duration compact_volumes(uint64_t before);
  void make_room_for_volumes();
  void start_pass(Volume& volume, CompactionPass::Plan plan);
  bool store_dense_sets(CompactionPass::Plan plan);
  Result<bool> relog(uint64_t before);
  bool lags(const Volume& volume) const;
  bool stuck(const Volume& volume) const;
  void measure_stuck_data();
  void measure_lap();
  double crowding() const;
  bool short_of_room() const;

  Store& store_;
  SetCleaner& cleaner_;
  IoLock relog_lock_;  // taken after any compaction_lock, and never held while a disk is awaited
  Backoff backoff_{100ms, 30s};
  Lap lap_;  // the worker's own
  std::atomic<Instant> retry_at_;
  std::atomic<uint64_t> short_of_share_ = 0;  // a bit for each volume
  std::array<Retry, kMaxVolumes> retries_;
  std::atomic<bool> pass_succeeded_ = false;  // in taking something out, since the last round
  std::atomic<double> stuck_share_ = 0;  // of the log, which waits for impaired or lagging disks
  std::atomic<double> freed_share_per_second_ = 0;
  Mutex mutex_;
  Instant next_write_at_ GUARDED_BY(mutex_);
  VolumeTasks passes_;
  Worker worker_;
};

}  // namespace dormouse
