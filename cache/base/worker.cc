#include "cache/base/worker.h"

namespace dormouse {

void Worker::start(const char* name, std::function<Duration()> step) {
  thread_ = runtime_.spawn(name, [this, step = std::move(step)] {
    while (rest(step())) {
    }
  });
}

bool Worker::rest(Duration duration) {
  const Instant deadline = runtime_.now() + duration;
  const Lock lock(mutex_);
  while (!stopping_ && !wake_pending_ && runtime_.now() < deadline) {
    woken_->wait_until(mutex_, deadline);
  }
  wake_pending_ = false;
  return !stopping_;
}

void Worker::wake() {
  if (wake_pending_) return;
  const Lock lock(mutex_);
  wake_pending_ = true;
  woken_->notify_one();
}

void Worker::stop() {
  {
    const Lock lock(mutex_);
    stopping_ = true;
    woken_->notify_one();
  }
  thread_.reset();
}

}  // namespace dormouse
