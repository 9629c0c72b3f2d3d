#pragma once

#include "cache/base/worker.h"
#include "cache/store/store.h"
#include "cache/volume/volume_tasks.h"

namespace dormouse {

// Takes a disk out of use when it fails every read, and brings disks back. It tries a disk that is
// out again and again, opening it afresh, and admits it once it passes the checks of a start. It
// never touches a disk on which no request has failed. Thread-safe.
class DiskMonitor {
 public:
  // `on_recovery` is called when a disk that was down works again.
  DiskMonitor(Store& store, bool shared_disks, std::function<void()> on_recovery);
  void start();
  void stop();
  // Starts the threads of the volume's disk, which tell this monitor when a request fails.
  void attach(Volume& volume) {
    volume.disk.start([this] { wake(); });
  }
  // A request has failed.
  void wake() { worker_.wake(); }

 private:
  // For whoever has the volume's task.
  struct Watch {
    const Volume* volume = nullptr;
    Disk::State logged = Disk::State::working;
    Backoff backoff{100ms, 5s};
    Instant retry_at;
  };
  Duration step();
  void log_change(const Volume& volume, Watch& watch);
  void examine(Volume& volume, Watch& watch);
  void try_again(Volume& volume, Watch& watch);

  Store& store_;
  const bool shared_disks_;
  const std::function<void()> on_recovery_;
  std::array<Watch, kMaxVolumes> watches_;
  VolumeTasks tasks_;
  Worker worker_;
};

}  // namespace dormouse
