// Takes a disk out of use when it fails every read, and brings disks back. It opens a disk that is
// down again and again, and puts it back in use once it passes the checks of a start. It never
// touches a disk on which no request has failed, so it wakes no sound disk. Any thread may call it.
#pragma once

#include "cache/base/worker.h"
#include "cache/store/store.h"
#include "cache/volume/volume_tasks.h"

namespace dormouse {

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
  // Has the background thread look at the disks, because a request has failed.
  void wake() { worker_.wake(); }

 private:
  // While a volume's task runs, only that task touches its Watch.
  struct Watch {
    const Volume* volume = nullptr;
    Disk::State logged = Disk::State::working;  // the state that the log last reported
    Backoff backoff{100ms, 5s};
    Instant retry_at;
  };
  Duration step();
  void log_change(const Volume& volume, Watch& watch);
  void probe(Volume& volume, Watch& watch);
  void try_to_recover(Volume& volume, Watch& watch);

  Store& store_;
  const bool shared_disks_;
  const std::function<void()> on_recovery_;
  std::array<Watch, kMaxVolumes> watches_;
  VolumeTasks tasks_;
  Worker worker_;
};

}  // namespace dormouse
