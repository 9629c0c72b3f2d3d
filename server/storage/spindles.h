// Gives all the volumes on one physical disk the same Spindle, whatever their own settings say.
// Otherwise one volume could stop the disk while another was writing to it. Any thread may call.
#pragma once

#include <map>

#include "cache/volume/volume.h"
#include "server/config/config.h"

namespace dormouse {

class Spindles {
 public:
  explicit Spindles(Runtime& runtime) : runtime_(runtime) {}

  Result<std::shared_ptr<Spindle>> find(const VolumeConfig& volume);
  Result<std::shared_ptr<Spindle>> for_absent_disk(const VolumeConfig& volume);
  // Call this when the volume's disk has been plugged in, perhaps under another name. The spindle
  // gets a new driver.
  void note_reopened(const VolumeConfig& volume, const std::shared_ptr<Spindle>& spindle);
  void forget_unused_by(const std::vector<const Volume*>& volumes);

 private:
  // Chooses a spindle by volume.power.driver. `disk` is the whole disk that holds the volume, or
  // the reason why none is known.
  Result<std::shared_ptr<Spindle>> by_settings(const VolumeConfig& volume,
                                               Result<std::string> disk);

  Runtime& runtime_;
  Mutex mutex_;
  std::map<std::string, std::shared_ptr<Spindle>> by_disk_ GUARDED_BY(mutex_);
  std::map<Command, std::shared_ptr<Spindle>> by_command_ GUARDED_BY(mutex_);
};

}  // namespace dormouse
