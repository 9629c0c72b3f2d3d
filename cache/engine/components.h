// The parts of a running engine, wired together. The interfaces in cache/api/ are thin layers over
// them. Every part is thread-safe, and uses only the parts that are declared before it.
#pragma once

#include "cache/api/io_port.h"
#include "cache/base/worker_pool.h"
#include "cache/binding/disk_monitor.h"
#include "cache/read/read_path.h"
#include "cache/write/write_path.h"
#include "cache/writeback/spindle_managers.h"

namespace dormouse {

struct Components;

// The engine's own IoPort. It knows of no peer, and treats every volume as write-back.
class LocalIo final : public IoPort {
 public:
  LocalIo(Runtime& runtime, Components& parts)
      : parts_(parts), workers_(runtime, "dm-request", kWorkers) {}
  void submit(const IoRequest& request, IoCompletion& completion) override;
  void unplug() override;
  Status execute(const IoRequest& request) override;

 private:
  static constexpr size_t kWorkers = 64;

  void submit_read(const IoRequest& request, IoCompletion& completion);
  void execute_on_worker(const IoRequest& request, IoCompletion& completion);

  Components& parts_;
  WorkerPool workers_;
};

struct Components {
  Components(std::unique_ptr<Store> recovered, std::unique_ptr<PageCache> page_cache,
             bool shared_disks);

  // The tiers.
  const std::unique_ptr<Store> store;
  const std::unique_ptr<PageCache> pages;
  RangeLock page_locks;  // over whole pages; a write holds its range exclusively
  Activity activity;

  // Making room.
  SetCleaner cleaner;
  Compactor compactor;

  // Writing.
  Committer committer;
  WritePath writes;

  // Reading from below DRAM.
  Filler filler;
  TierReader reader;
  SsdHitReader ssd_hits;

  // Looking after the disks.
  VolumeWriteBack write_back;
  DiskMonitor monitor;
  SpindleManagers spindles;

  ReadPath reads;
  LocalIo io;
};

}  // namespace dormouse
