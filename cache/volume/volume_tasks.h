#pragma once

#include <array>

#include "cache/base/range.h"
#include "cache/base/runtime.h"

namespace dormouse {

// Background work that may wait for a disk, with a thread for each volume that has some, so that
// one disk never holds up another. A volume has one task at a time. start() and join() are for one
// thread; busy() is for any.
class VolumeTasks {
 public:
  // `on_finished` is called after each task, once its volume is no longer busy.
  VolumeTasks(Runtime& runtime, const char* thread_name, std::function<void()> on_finished)
      : runtime_(runtime),
        thread_name_(thread_name),
        on_finished_(std::move(on_finished)),
        finished_(runtime.make_condition()) {}
  ~VolumeTasks() { join(); }

  // The volume must not be busy. If the system has no thread to give, the caller does the task.
  void start(VolumeId volume, const std::function<void()>& task);
  // A bit for each volume.
  uint64_t busy() const;
  bool busy(VolumeId volume) const { return (busy() >> volume & 1U) != 0; }
  // Returns once busy() differs from `seen`, or after `limit`.
  void await_change(uint64_t seen, Duration limit);
  void join();

 private:
  Runtime& runtime_;
  const char* const thread_name_;
  const std::function<void()> on_finished_;
  mutable Mutex mutex_;
  const std::unique_ptr<Condition> finished_;
  uint64_t busy_ GUARDED_BY(mutex_) = 0;
  std::array<std::unique_ptr<Thread>, kMaxVolumes> threads_;
};

}  // namespace dormouse
