#pragma once

#include <map>

#include "cache/flow/volume.h"
#include "server/config/config.h"

namespace dormouse {

// Gives the volumes on one physical disk one spindle, whatever their own settings say, or one would
// stop the disk under another's writes. Thread-safe.
class Spindles {
 public:
  explicit Spindles(Runtime& runtime) : runtime_(runtime) {}

  Result<std::shared_ptr<Spindle>> find(const VolumeConfig& volume);
  Result<std::shared_ptr<Spindle>> for_absent_disk(const VolumeConfig& volume);
  // The volume's disk has been plugged in, perhaps under another name, and needs a new driver.
  void note_reopened(const VolumeConfig& volume, const std::shared_ptr<Spindle>& spindle);
  void forget_unused_by(const std::vector<Volume*>& volumes);

 private:
  Result<std::shared_ptr<Spindle>> by_settings(const VolumeConfig& volume);

  Runtime& runtime_;
  Mutex mutex_;
  std::map<std::string, std::shared_ptr<Spindle>> by_disk_ GUARDED_BY(mutex_);
  std::map<Command, std::shared_ptr<Spindle>> by_command_ GUARDED_BY(mutex_);
};

}  // namespace dormouse
