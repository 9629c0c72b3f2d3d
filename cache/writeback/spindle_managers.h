// Holds the SpindleManager of each physical disk. A manager is never removed, so references to it
// stay valid. Any thread may call this class, but only one at a time may call add().
#pragma once

#include "cache/writeback/spindle_manager.h"

namespace dormouse {

class SpindleManagers {
 public:
  SpindleManagers(Store& store, Activity& activity, VolumeWriteBack& write_back, Filler& filler)
      : store_(store), activity_(activity), write_back_(write_back), filler_(filler) {}

  // Returns the new manager, which is not started yet, or null if the spindle has one already.
  SpindleManager* add(Spindle& spindle);
  // The volume's spindle must have been added.
  SpindleManager& of(const Volume& volume) const;
  std::vector<std::shared_ptr<SpindleManager>> all() const { return managers_.get(); }

  // Stops every disk that has power control. It goes on past a failure, and returns the first.
  Status sleep_all();

 private:
  SpindleManager* find(const Spindle& spindle) const;

  Store& store_;
  Activity& activity_;
  VolumeWriteBack& write_back_;
  Filler& filler_;
  Shared<std::vector<std::shared_ptr<SpindleManager>>> managers_;
};

}  // namespace dormouse
