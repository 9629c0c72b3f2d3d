#include "cache/writeback/spindle_managers.h"

#include <algorithm>

namespace dormouse {

SpindleManager* SpindleManagers::find(const Spindle& spindle) const {
  for (const auto& manager : all()) {
    if (&manager->spindle() == &spindle) return manager.get();
  }
  return nullptr;
}

SpindleManager& SpindleManagers::of(const Volume& volume) const {
  SpindleManager* manager = find(volume.disk.spindle());
  CHECK(manager != nullptr);
  return *manager;
}

SpindleManager* SpindleManagers::add(Spindle& spindle) {
  if (find(spindle) != nullptr) return nullptr;
  auto managers = all();
  managers.push_back(
      std::make_shared<SpindleManager>(store_, activity_, write_back_, filler_, spindle));
  managers_.set(managers);
  return managers.back().get();
}

// A disk that is down, or has no power control, is passed over if there are others. If there are
// none it is asked anyway, so that the operator hears why nothing sleeps.
Status SpindleManagers::sleep_all() {
  const std::vector<Volume*> volumes = store_.volumes.all();
  const bool any_controlled = std::ranges::any_of(
      volumes, [](const Volume* volume) { return volume->disk.spindle().controlled(); });
  Status outcome;
  for (const auto& manager : all()) {
    const auto needs_it = [&](const Volume* volume) {
      return &volume->disk.spindle() == &manager->spindle() &&
             (!volume->disk.down() || volumes.size() == 1);
    };
    if (std::ranges::none_of(volumes, needs_it)) continue;
    if (any_controlled && !manager->spindle().controlled()) continue;
    const Status slept = manager->sleep_now();
    if (outcome.ok()) outcome = slept;
  }
  return outcome;
}

}  // namespace dormouse
