#include "cache/api/io_port.h"

#include <atomic>
#include <memory>

namespace dormouse {
namespace {

// Lets one thread wait for a completion. A request that completes within submit() costs no event.
class AwaitedCompletion final : public IoCompletion {
 public:
  void complete(const Status& outcome) override {
    outcome_ = outcome;
    if (state_.exchange(State::completed) != State::awaited) return;
    // The waiter may destroy this object as soon as it wakes, so the event needs another owner.
    const std::shared_ptr<Event> event = event_;
    event->announce();
  }

  Status wait(Runtime& runtime) {
    if (state_ == State::completed) return outcome_;
    event_ = runtime.make_event();
    if (state_.exchange(State::awaited) != State::completed) event_->wait();
    return outcome_;
  }

 private:
  enum class State { pending, awaited, completed };

  std::atomic<State> state_ = State::pending;
  std::shared_ptr<Event> event_;
  Status outcome_;
};

}  // namespace

Status IoPort::execute(const IoRequest& request) {
  AwaitedCompletion completion;
  submit(request, completion);
  return completion.wait(runtime_);
}

}  // namespace dormouse
