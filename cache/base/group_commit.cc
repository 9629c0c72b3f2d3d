#include "cache/base/group_commit.h"

namespace dormouse {

// Each waiter has its own event, so that the waiters whom a round has served do not all contend for
// one mutex when they wake.
struct GroupCommit::Waiter {
  Waiter(Runtime& runtime, uint64_t wanted) : target(wanted), woken(runtime.make_event()) {}

  const uint64_t target;
  const std::unique_ptr<Event> woken;
};

Status GroupCommit::reach(uint64_t target) {
  while (reached_ < target) {
    std::shared_ptr<Waiter> waiter;
    {
      const Lock lock(mutex_);
      if (reached_ >= target) break;
      TRY(failure_);
      if (std::exchange(running_, true)) waiter = enqueue(target);
    }
    waiter ? waiter->woken->wait() : run_round(round_);
  }
  return {};
}

std::shared_ptr<GroupCommit::Waiter> GroupCommit::enqueue(uint64_t target) {
  return waiters_.emplace_back(std::make_shared<Waiter>(runtime_, target));
}

void GroupCommit::try_round(const Round& round) {
  if (const Lock lock(mutex_); !failure_.ok() || std::exchange(running_, true)) return;
  run_round(round);
}

void GroupCommit::run_round(const Round& round) {
  Result<uint64_t> outcome = round();
  Waiters due;
  {
    const Lock lock(mutex_);
    running_ = false;
    if (outcome.ok()) {
      reached_ = std::max(reached_.load(), *outcome);
    } else if (failure_.ok()) {
      failure_ = outcome.status();
    }
    due = take_due();
  }
  for (const auto& waiter : due) waiter->woken->announce();
}

// Takes the waiters that have their answer, and one more to run the next round. That one is listed
// first, so that it is woken first.
GroupCommit::Waiters GroupCommit::take_due() {
  Waiters due;
  Waiters remaining;
  for (auto& waiter : waiters_)
    (waiter->target <= reached_ || !failure_.ok() ? due : remaining).push_back(std::move(waiter));
  if (!remaining.empty()) {
    due.insert(due.begin(), std::move(remaining.front()));
    remaining.erase(remaining.begin());
  }
  waiters_ = std::move(remaining);
  return due;
}

void GroupCommit::close(const Status& reason) {
  for (bool running = true; running;) {
    Waiters due;
    std::shared_ptr<Waiter> own;
    {
      const Lock lock(mutex_);
      if (failure_.ok()) failure_ = reason;
      due = take_due();  // all of them, since nobody will run another round
      if (running_) own = enqueue(UINT64_MAX);
    }
    for (const auto& waiter : due) waiter->woken->announce();
    running = own != nullptr;
    if (running) own->woken->wait();  // another close() may end this wait early, hence the loop
  }
}

}  // namespace dormouse
