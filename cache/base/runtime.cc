#include "cache/base/runtime.h"

#include <system_error>

namespace dormouse {
namespace {

class ConditionEvent final : public Event {
 public:
  explicit ConditionEvent(std::unique_ptr<Condition> changed) : changed_(std::move(changed)) {}

  void wait() override {
    const Lock lock(mutex_);
    while (!happened_) changed_->wait(mutex_);
  }
  void announce() override {
    const Lock lock(mutex_);
    happened_ = true;
    changed_->notify_one();
  }

 private:
  const std::unique_ptr<Condition> changed_;
  Mutex mutex_;
  bool happened_ GUARDED_BY(mutex_) = false;
};

}  // namespace

std::unique_ptr<Thread> Runtime::try_spawn(const char* name, std::function<void()> body) {
  try {
    return spawn(name, std::move(body));
  } catch (const std::system_error&) {
    return nullptr;
  }
}

std::unique_ptr<Event> Runtime::make_event() {
  return std::make_unique<ConditionEvent>(make_condition());
}

}  // namespace dormouse
