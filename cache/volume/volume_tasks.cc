#include "cache/volume/volume_tasks.h"

namespace dormouse {

void VolumeTasks::start(VolumeId volume, const std::function<void()>& task) {
  CHECK(!busy(volume));
  threads_.at(volume).reset();
  const uint64_t bit = volume_bit(volume);
  {
    const Lock lock(mutex_);
    busy_ |= bit;
  }
  const auto body = [this, bit, task] {
    task();
    {
      const Lock lock(mutex_);
      busy_ &= ~bit;
      finished_->notify_all();
    }
    on_finished_();
  };
  threads_.at(volume) = runtime_.try_spawn(thread_name_, body);
  if (!threads_.at(volume)) body();
}

uint64_t VolumeTasks::busy() const {
  const Lock lock(mutex_);
  return busy_;
}

void VolumeTasks::await_change(uint64_t seen, Duration limit) {
  const Instant deadline = runtime_.now() + limit;
  const Lock lock(mutex_);
  while (busy_ == seen && runtime_.now() < deadline) finished_->wait_until(mutex_, deadline);
}

void VolumeTasks::join() {
  for (auto& thread : threads_) thread.reset();
}

}  // namespace dormouse
