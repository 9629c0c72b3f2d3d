// The engine's care of volumes and their disks, as opposed to requests.
#include <set>

#include "cache/engine.h"

namespace dormouse {

std::shared_ptr<Caretaker> Engine::caretaker_of(const Spindle& spindle) const {
  for (const auto& caretaker : caretakers_.get()) {
    if (&caretaker->spindle() == &spindle) return caretaker;
  }
  return nullptr;
}

std::shared_ptr<Caretaker> Engine::add_caretaker(Spindle& spindle) {
  if (caretaker_of(spindle)) return nullptr;
  auto all = caretakers_.get();
  all.push_back(std::make_shared<Caretaker>(*store_, activity_, write_back_, filler_, spindle));
  caretakers_.set(all);
  return all.back();
}

Status Engine::add_volume(VolumeSetup setup, bool shared) {
  TRY(check_volume_limits(setup.name, setup.device->info()));
  VolumeId id = 0;
  while (volumes().find(id) != nullptr) ++id;
  if (id == kMaxVolumes) return fail(Fault::invalid, "a node has at most {} volumes", kMaxVolumes);
  TRY(bind_new_volume(*store_, id, std::move(setup), shared));
  if (const auto caretaker = add_caretaker(volumes().numbered(id).disk.spindle()))
    caretaker->start();
  return store_->checkpoint();
}

Status Engine::grow_volume(Volume& volume, std::unique_ptr<Device> larger) {
  const DeviceInfo& old = volume.disk.info();
  TRY(check_volume_limits(volume.name, larger->info()));
  if (larger->info().identity != old.identity || larger->info().size_bytes < old.size_bytes) {
    return fail(Fault::refused, "volume \"{}\": {} has shrunk, or is now another disk", volume.name,
                old.name);
  }
  if (padded_end(volume).empty()) return switch_device(volume, std::move(larger));
  Status grown;
  // Read-ahead takes no range lock.
  caretaker_of(volume.disk.spindle())->without_background_work([&] {
    grown = switch_device(volume, std::move(larger));
  });
  return grown;
}

// The cache pads a last, partial block with zeroes, where a larger disk may have data.
Range Engine::padded_end(const Volume& volume) const {
  return Range{volume.range().end, volume.range().end}.widen(
      std::max(store_->geometry.block_bytes, kPageBytes));
}

Status Engine::switch_device(Volume& volume, std::unique_ptr<Device> larger) {
  const Range last = padded_end(volume);
  const auto guard = locks_.exclude(last);
  if (!last.empty()) {
    TRY(write_back_.run(volume, Need::operator_request, [] { return true; }));
    TRY(lost(store_->dirty(last).within()));
    pages_->drop(last);
    store_->sets.invalidate(last);
    TRY(folder_.turn_over());
  }
  const IoGuard writer(volume.disk.writer());
  TRY(volume.disk.grow(std::move(larger)));
  return store_->checkpoint();
}

Status Engine::remove_volume(Volume& volume) {
  // A shared disk's standby has only copies of what the active will write back.
  if (volume.disk.online()) {
    TRY(write_back_.run(volume, Need::operator_request, [] { return true; }));
    TRY(lost(store_->dirty(volume.range()).within()));
  }
  TRY(discard(volume));
  TRY(folder_.turn_over());
  caretaker_of(volume.disk.spindle())->without_background_work([&] {
    volumes().unlist(volume.id);
  });
  filler_.catch_up();
  store_->sets.invalidate(Range::of_volume(volume.id));
  volume.disk.close();
  return store_->checkpoint();
}

void Engine::wish_for(const Ranges& ranges) {
  for (const auto& caretaker : caretakers_.get()) caretaker->wish_for(ranges);
}

Status Engine::forget(const std::function<Ranges()>& choose) {
  folder_.forget(choose);
  TRY(store_->checkpoint());
  destager_.notice();
  folder_.notice();
  return {};
}

Status Engine::discard(Volume& volume) {
  const Range everything = Range::of_volume(volume.id);
  const auto guard = locks_.exclude(everything);
  pages_->drop(everything);
  // The first round makes room in the log for what is still in the ring.
  const auto all = [&] { return Ranges{everything}; };
  TRY(forget(all));
  TRY(sync());
  return forget(all);
}

Problems Engine::problems() const {
  Problems found;
  if (const Status failure = store_->device->health(); !failure.ok())
    found.push_back({"cache-failed", failure.message(), "", Problem::Impact::damage});
  if (const Status stall = store_->device->progress(); !stall.ok()) {
    found.push_back({"cache-stalled", stall.message() + ", so this node takes no writes", "",
                     Problem::Impact::outage});
  }
  for (const Volume* volume : volumes().all()) {
    if (const Status failure = volume->disk.health(); !failure.ok())
      found.push_back({"disk-failing", failure.message(), volume->name});
  }
  return found;
}

Status Engine::sleep_disks() {
  const std::vector<Volume*> all = volumes().all();
  const auto controlled = [](const Volume* volume) { return volume->disk.spindle().controlled(); };
  const bool any_controlled = std::any_of(all.begin(), all.end(), controlled);
  Status outcome;
  std::set<const Spindle*> asked;
  for (const Volume* volume : all) {
    const Spindle& spindle = volume->disk.spindle();
    if ((any_controlled && !spindle.controlled()) || !asked.insert(&spindle).second) continue;
    const auto caretaker = caretaker_of(spindle);
    if (!caretaker) continue;  // its volume is just being added
    const Status slept = caretaker->sleep_now();
    if (outcome.ok()) outcome = slept;
  }
  return outcome;
}

Status Engine::wake_disks() {
  for (Volume* volume : volumes().all()) {
    TRY(volume->disk.spin_up().within(fmt::format("volume \"{}\"", volume->name)));
  }
  return {};
}

void Engine::write_back_soon(Need need) {
  for (const auto& caretaker : caretakers_.get()) caretaker->request_write_back(need);
}

}  // namespace dormouse
