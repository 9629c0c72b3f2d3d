// Keeps room in the log by compacting its tail. Any thread may call it.
//
// Each volume is compacted on a thread of its own, under its own compaction_lock; compaction_pass.h
// says where the data goes. Whatever a volume leaves at the tail, because its disk fails or takes
// too long, is relogged to the head. So room in the log never depends on one disk.
#pragma once

#include "cache/reclaim/background_passes.h"
#include "cache/reclaim/write_throttle.h"

namespace dormouse {

class Compactor {
 public:
  Compactor(Store& store, SetCleaner& cleaner);
  void start();
  void stop();

  // Has the background thread check whether the log needs room.
  void wake() { worker_.wake(); }
  // Has the volume compacted because its share of the log is running out, however empty the log is.
  void make_room_for(const Volume& volume);
  // Ends the pause after a round that gained nothing, because a disk works again.
  void retry_soon();
  // Every write must pass it.
  WriteThrottle& throttle() { return throttle_; }

  // Moves all of the volume's entries out of the log, to the sets or the disk, except for lost
  // ranges. It works on the caller's thread, and returns the sets that it has dirtied.
  Result<std::vector<Address>> evacuate(Volume& volume, WakeReason reason,
                                        const KeepGoing& keep_going);
  // Drops from the log and the sets the whole blocks that `choose` returns, dirty or not. The
  // blocks lie in `volumes`, which are in ascending order. Whatever is logged after `choose` has
  // been called stays. The caller makes the result durable with a checkpoint.
  void discard(const std::vector<Volume*>& volumes, const std::function<Ranges()>& choose);
  // Durably moves the tail past every frame that the log has now, so that none is replayed again.
  Status cycle_log();
  // Keeps compaction and relogging away from the volumes of `sets`, which are in ascending order,
  // while the guards live. It never waits, and returns no guards if either is at work there.
  std::vector<IoGuard> try_pause(const Ranges& sets);

 private:
  // A trip of the tail round the whole log during which no client wrote and no room was gained.
  // Once such a trip is complete, another would gain nothing either.
  struct IdleCycle {
    uint64_t end = 0;  // the head when the cycle began
    uint64_t last_sequence = UINT64_MAX;
    double fullness = 0;
    bool complete = false;
  };
  Duration step();
  Duration compact_tail();
  Duration compact_volumes(uint64_t before);
  Result<bool> relog(uint64_t before);
  void track_idle_cycle();

  Store& store_;
  SetCleaner& cleaner_;
  IoLock relog_lock_;  // taken after any compaction_lock, and never held while a disk is awaited
  LogPressure pressure_;
  WriteThrottle throttle_;
  Backoff backoff_{100ms, 30s};  // only the worker uses this
  IdleCycle idle_cycle_;         // only the worker uses this
  std::atomic<Instant> retry_at_;
  BackgroundPasses passes_;
  Worker worker_;
};

}  // namespace dormouse
