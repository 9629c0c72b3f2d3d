// Background work that may wait for a disk. Each volume has one task at a time, on a thread of its
// own, so that one disk never holds up another. Only one thread may call start() and join(), but
// any thread may call the other methods.
#pragma once

#include <array>

#include "cache/base/range.h"
#include "cache/base/runtime.h"

namespace dormouse {

// A set of volumes is a 64-bit mask, in which this bit stands for `volume`.
constexpr uint64_t volume_bit(VolumeId volume) { return uint64_t{1} << volume; }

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
  // Returns a bit for each volume whose task is running.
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
