#include "cache/base/group_commit.h"

namespace dormouse {

Status GroupCommit::reach(uint64_t target) {
  const Lock lock(mutex_);
  while (reached_ < target) {
    TRY(failure_);
    if (running_) {
      wait_turn(target);
      continue;
    }
    running_ = true;
    mutex_.unlock();
    Result<uint64_t> outcome = round_();
    mutex_.lock();
    running_ = false;
    if (outcome.ok()) {
      reached_ = std::max(reached_, *outcome);
    } else if (failure_.ok()) {
      failure_ = outcome.status();
    }
    wake_waiters();
  }
  return {};
}

void GroupCommit::wait_turn(uint64_t target) {
  Waiter waiter{target, runtime_.make_condition()};
  waiters_.push_back(&waiter);
  waiter.woken->wait(mutex_);
  std::erase(waiters_, &waiter);
}

void GroupCommit::wake_waiters() {
  bool successor_chosen = false;
  for (const Waiter* waiter : waiters_) {
    const bool finished = waiter->target <= reached_ || !failure_.ok();
    if (finished || !std::exchange(successor_chosen, true)) waiter->woken->notify_one();
  }
}

uint64_t GroupCommit::reached() const {
  const Lock lock(mutex_);
  return reached_;
}

void GroupCommit::close(const Status& reason) {
  const Lock lock(mutex_);
  if (failure_.ok()) failure_ = reason;
  wake_waiters();  // a successor that was just woken will now run no round
  while (running_) wait_turn(UINT64_MAX);
}

}  // namespace dormouse
