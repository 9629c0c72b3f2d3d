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
  VolumeId id = 0;
  while (volumes().find(id) != nullptr) ++id;
  if (id == kMaxVolumes) return fail(Fault::invalid, "a node has at most {} volumes", kMaxVolumes);
  TRY(bind_new_volume(*store_, id, std::move(setup), shared));
  start_disk(volumes().numbered(id));
  if (const auto caretaker = add_caretaker(volumes().numbered(id).disk.spindle()))
    caretaker->start();
  return store_->checkpoint();
}

Status Engine::grow_volume(Volume& volume, std::unique_ptr<Device> device, uint64_t size_bytes) {
  const DeviceInfo& old = volume.disk.info();
  const DeviceInfo found = device->info();
  if (volume.disk.down())
    return volume.disk.health().within(fmt::format("volume \"{}\" cannot grow now", volume.name));
  TRY(check_volume_limits(volume.name, found, size_bytes));
  if (found.identity != old.identity || found.size_bytes < old.size_bytes) {
    return fail(Fault::refused, "volume \"{}\": {} has shrunk, or is now another disk", volume.name,
                old.name);
  }
  if (size_bytes == 0) size_bytes = found.size_bytes;
  if (size_bytes < old.size_bytes) {
    return fail(Fault::refused,
                "volume \"{}\" has {} bytes, and a volume.size of {} would cut off its end; raise "
                "or remove volume.size",
                volume.name, old.size_bytes, size_bytes);
  }
  if (padded_end(volume).empty()) return switch_device(volume, std::move(device), size_bytes);
  Status grown;
  // Read-ahead takes no range lock.
  caretaker_of(volume.disk.spindle())->without_background_work([&] {
    grown = switch_device(volume, std::move(device), size_bytes);
  });
  return grown;
}

Status Engine::limit_volume(Volume& volume, uint64_t size_bytes) {
  if (size_bytes == volume.size_bytes()) return {};
  if (size_bytes == 0 || size_bytes > volume.size_bytes()) {
    return fail(Fault::invalid, "volume \"{}\" has {} bytes, and cannot be limited to {}",
                volume.name, volume.size_bytes(), size_bytes);
  }
  const Range beyond{address_of(volume.id, size_bytes), Range::of_volume(volume.id).end};
  const auto limit = [&]() -> Status {
    const auto guard = locks_.exclude(beyond.widen(kPageBytes));
    if (const RangeSet dirty = store_->dirty(beyond); !dirty.empty()) {
      return fail(Fault::refused, "volume \"{}\" has dirty data beyond {} bytes: {}", volume.name,
                  size_bytes, describe(dirty.within()));
    }
    filler_.catch_up();
    pages_->drop(beyond.widen(kPageBytes));
    store_->sets.invalidate(beyond);
    TRY(folder_.turn_over());  // or a replay could bring back what was written there earlier
    const IoGuard writer(volume.disk.writer());
    TRY(volume.disk.resize(size_bytes, nullptr));
    store_->changes.remove({beyond});
    return store_->checkpoint();
  };
  Status limited;
  caretaker_of(volume.disk.spindle())->without_background_work([&] { limited = limit(); });
  return limited;
}

// The cache pads a last, partial block with zeroes, where a larger disk may have data.
Range Engine::padded_end(const Volume& volume) const {
  return Range{volume.range().end, volume.range().end}.widen(
      std::max(store_->geometry.block_bytes, kPageBytes));
}

Status Engine::switch_device(Volume& volume, std::unique_ptr<Device> device, uint64_t size_bytes) {
  const Range last = size_bytes == volume.size_bytes() ? Range() : padded_end(volume);
  const auto guard = locks_.exclude(last);
  if (!last.empty()) {
    TRY(write_back_.run(volume, Need::operator_request, [] { return true; }));
    TRY(lost(store_->dirty(last).within()));
    pages_->drop(last);
    store_->sets.invalidate(last);
    TRY(folder_.turn_over());
  }
  const IoGuard writer(volume.disk.writer());
  TRY(volume.disk.resize(size_bytes, std::move(device)));
  return store_->checkpoint();
}

Status Engine::remove_volume(Volume& volume, bool discard_dirty_data) {
  // A shared disk's standby has only copies of what the active will write back.
  if (volume.disk.online()) {
    Status written = write_back_.run(volume, Need::operator_request, [] { return true; });
    if (written.ok()) written = lost(store_->dirty(volume.range()).within());
    if (written.is(Fault::not_serving)) return written;
    if (!written.ok()) {
      const std::string dirty = format_size(store_->dirty(volume.range()).bytes());
      if (!discard_dirty_data) {
        return fail(written.fault(),
                    "volume \"{}\" has {} of dirty data that cannot be written back: {}; to lose "
                    "that data, run `dormouse reload --discard-dirty-data`",
                    volume.name, dirty, written.message());
      }
      store_->runtime.warn("volume \"{}\": discarding {} of dirty data", volume.name, dirty);
    }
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
  return forget(volumes().all(), choose);
}

Status Engine::forget(const std::vector<Volume*>& among, const std::function<Ranges()>& choose) {
  folder_.forget(among, choose);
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
  TRY(forget({&volume}, all));
  TRY(sync());
  return forget({&volume}, all);
}

Status Engine::sleep_disks() {
  const std::vector<Volume*> all = volumes().all();
  const auto controlled = [](const Volume* volume) { return volume->disk.spindle().controlled(); };
  const bool any_controlled = std::any_of(all.begin(), all.end(), controlled);
  Status outcome;
  std::set<const Spindle*> asked;
  for (const Volume* volume : all) {
    const Spindle& spindle = volume->disk.spindle();
    if (volume->disk.down() && all.size() > 1) continue;
    if ((any_controlled && !spindle.controlled()) || !asked.insert(&spindle).second) continue;
    const auto caretaker = caretaker_of(spindle);
    if (!caretaker) continue;  // its volume is just being added
    const Status slept = caretaker->sleep_now();
    if (outcome.ok()) outcome = slept;
  }
  return outcome;
}

Status Engine::wake_disks() {
  Status outcome;
  for (Volume* volume : volumes().all()) {
    const Status woken = volume->disk.spin_up();
    if (outcome.ok()) outcome = woken.within(fmt::format("volume \"{}\"", volume->name));
  }
  return outcome;
}

void Engine::write_back_soon(Need need) {
  for (const auto& caretaker : caretakers_.get()) caretaker->request_write_back(need);
}

}  // namespace dormouse
