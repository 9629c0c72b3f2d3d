#include "cache/api/admin_port.h"

#include "cache/engine/volume_changes.h"

namespace dormouse {

Status AdminPort::add_volume(VolumeSetup setup, bool shared) {
  return dormouse::add_volume(parts_, std::move(setup), shared);
}

Status AdminPort::grow_volume(const Volume& volume, std::unique_ptr<Device> device,
                              uint64_t size_bytes) {
  return dormouse::grow_volume(parts_, parts_.store->volumes.writable(volume), std::move(device),
                               size_bytes);
}

Status AdminPort::remove_volume(const Volume& volume, bool discard_dirty_data) {
  return dormouse::remove_volume(parts_, parts_.store->volumes.writable(volume),
                                 discard_dirty_data);
}

void AdminPort::set_mode(const Volume& volume, WriteMode mode) {
  parts_.store->volumes.writable(volume).mode = mode;
}

Status AdminPort::write_through(const Volume& volume) {
  return parts_.write_back.write_through(parts_.store->volumes.writable(volume));
}

Status AdminPort::drain() {
  TRY(parts_.write_back.drain());
  return parts_.store->volumes.fail_if_lost(lost_ranges());
}

void AdminPort::take_shared_disks() {
  for (Volume* volume : parts_.store->volumes.all()) volume->disk.permit_until(kNever);
}

Status AdminPort::sleep_disks() { return parts_.spindles.sleep_all(); }

Status AdminPort::wake_disks() {
  Status outcome;
  for (Volume* volume : parts_.store->volumes.all()) {
    const Status woken = volume->disk.spin_up();
    if (outcome.ok()) outcome = woken.within(fmt::format("volume \"{}\"", volume->name));
  }
  return outcome;
}

Ranges AdminPort::lost_ranges() { return parts_.reader.lost_ranges(); }

}  // namespace dormouse
