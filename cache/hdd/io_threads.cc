#include "cache/hdd/io_threads.h"

#include <unistd.h>

#include <algorithm>

namespace dormouse {
namespace {
constexpr size_t kMaxReadThreads = 32;  // a SATA drive's queue depth
constexpr Duration kThreadIdleLimit = 10s;
// A pause of the whole process is not the disk's fault. So a caller waits in slices, and moves its
// deadline by as much as it overslept. A pause then costs a call at most one slice of its time.
constexpr Duration kWaitSlice = 250ms;
}  // namespace

IoThreads::Pool::Pool(Runtime& host)
    : runtime(host),
      call_queued(host.make_condition()),
      abandoned_call_returned(host.make_condition()) {}

// Returns null if the thread should end.
std::shared_ptr<IoThreads::Call> IoThreads::Pool::next_call() {
  if (queued.empty() && keeps_threads) {
    const Instant idle_until = runtime.now() + kThreadIdleLimit;
    // One thread stays, so that the disk works even when the system has no more to give.
    while (queued.empty() && keeps_threads && (threads == 1 || runtime.now() < idle_until))
      call_queued->wait_until(mutex, threads == 1 ? kNever : idle_until);
  }
  if (queued.empty()) return nullptr;
  running.push_back(std::move(queued.front()));
  queued.pop_front();
  return running.back();
}

void IoThreads::Pool::finish(Call& call, Status outcome) {
  if (call.abandoned) {
    --abandoned;
    abandoned_call_returned->notify_all();
  } else {
    call.outcome = std::move(outcome);
  }
}

void IoThreads::Pool::serve(std::atomic<bool>& ended) {
  const Lock lock(mutex);
  while (const std::shared_ptr<Call> call = next_call()) {
    mutex.unlock();
    Status outcome;
    try {
      outcome = call->body();
    } catch (const std::exception& error) {
      outcome = Status(Fault::io, error.what());
    }
    call->body = {};  // this may close a device, which can hang, so the mutex is not held
    mutex.lock();
    std::erase(running, call);
    finish(*call, std::move(outcome));
    call->finished->notify_one();
  }
  --threads;
  ended = true;
}

IoThreads::IoThreads(Runtime& runtime)
    : pool_(std::make_shared<Pool>(runtime)), process_(getpid()) {}

IoThreads::~IoThreads() {
  forget_threads_of_parent();
  stop();
  std::list<Member> joined_on_return;
  {
    const Lock lock(mutex_);
    joined_on_return.swap(members_);
  }
  if (!hung()) return;
  for (const Member& member : joined_on_return) member.thread->detach();
}

// After a fork the child has only the thread that forked, so there is no thread to join and none to
// race with.
void IoThreads::forget_threads_of_parent() {
  if (std::exchange(process_, getpid()) == getpid()) return;
  const Lock lock(mutex_);
  for (Member& member : members_) std::ignore = member.thread.release();
  members_.clear();
  if (const std::unique_lock held(pool_->mutex.native(), std::try_to_lock); held) {
    [](Pool& pool) THREAD_ANNOTATION(no_thread_safety_analysis) {
      for (const auto& call : pool.running) call->body = {};  // lets go of the device's lock
    }(*pool_);
  }
  pool_ = std::make_shared<Pool>(pool_->runtime);
}

void IoThreads::start() {
  forget_threads_of_parent();
  {
    const Lock lock(pool_->mutex);
    pool_->keeps_threads = true;
    ++pool_->threads;
  }
  add_thread();
}

void IoThreads::stop() {
  const Lock lock(pool_->mutex);
  pool_->keeps_threads = false;
  pool_->call_queued->notify_all();
}

void IoThreads::give_up_at(Instant cutoff) {
  const Lock lock(pool_->mutex);
  pool_->cutoff = cutoff;
  for (const auto& call : pool_->queued) call->finished->notify_one();
  for (const auto& call : pool_->running) call->finished->notify_one();
  for (const auto& call : pool_->started) call->finished->notify_one();
}

bool IoThreads::add_thread() {
  auto ended = std::make_shared<std::atomic<bool>>(false);
  auto thread = pool_->runtime.try_spawn("dm-io", [pool = pool_, ended] { pool->serve(*ended); });
  if (!thread) {
    const Lock lock(pool_->mutex);
    --pool_->threads;
    return false;
  }
  const Lock lock(mutex_);
  members_.push_back({std::move(ended), std::move(thread)});
  return true;
}

void IoThreads::join_ended_threads() {
  std::list<Member> joined_on_return;
  const Lock lock(mutex_);
  for (auto member = members_.begin(); member != members_.end();) {
    const auto each = member++;
    if (*each->ended) joined_on_return.splice(joined_on_return.end(), members_, each);
  }
}

bool IoThreads::start_without_thread(const std::shared_ptr<Call>& call, const Starter& starter) {
  {
    const Lock lock(pool_->mutex);
    if (hung() || !pool_->keeps_threads) return false;
    pool_->started.push_back(call);
  }
  const bool started = starter([pool = pool_, call](const Status& outcome) {
    {
      const Lock lock(pool->mutex);
      std::erase(pool->started, call);
      pool->finish(*call, outcome);
    }
    call->finished->notify_one();  // without the mutex, which the woken caller needs at once
  });
  if (started) return true;
  const Lock lock(pool_->mutex);
  std::erase(pool_->started, call);
  return false;
}

std::optional<Status> IoThreads::run(Kind kind, Instant deadline, std::function<Status()> body,
                                     const Starter& starter) {
  const auto call = std::make_shared<Call>(Call{{}, pool_->runtime.make_condition()});
  if (starter && start_without_thread(call, starter)) {
    await(call, deadline);
    return std::move(call->outcome);
  }
  call->body = std::move(body);
  bool needs_thread = false;
  {
    const Lock lock(pool_->mutex);
    if (hung()) return std::nullopt;
    kind == Kind::write ? pool_->queued.push_front(call) : pool_->queued.push_back(call);
    needs_thread = pool_->queued.size() + pool_->running.size() > pool_->threads &&
                   pool_->threads < kMaxReadThreads + (kind == Kind::write ? 1 : 0);
    pool_->threads += needs_thread ? 1 : 0;
  }
  pool_->call_queued->notify_one();
  if (needs_thread) add_thread();  // if this fails, the call waits for another thread
  await(call, deadline);
  if (needs_thread) join_ended_threads();
  return std::move(call->outcome);
}

void IoThreads::await(const std::shared_ptr<Call>& call, Instant deadline) {
  Pool& pool = *pool_;
  const Lock lock(pool.mutex);
  Instant wake = pool.runtime.now();
  deadline = std::max(deadline, wake + kWaitSlice);
  while (!call->outcome) {
    const Instant now = pool.runtime.now();
    if (now > wake) deadline += now - wake;
    if (now >= std::min(deadline, pool.cutoff)) break;
    wake = std::min({now + kWaitSlice, deadline, pool.cutoff});
    call->finished->wait_until(pool.mutex, wake);
  }
  if (call->outcome || std::erase(pool.queued, call) > 0) return;
  call->abandoned = true;
  ++pool.abandoned;
}

bool IoThreads::await_abandoned(Instant deadline) {
  const Lock lock(pool_->mutex);
  while (hung() && pool_->runtime.now() < deadline)
    pool_->abandoned_call_returned->wait_until(pool_->mutex, deadline);
  return !hung();
}

}  // namespace dormouse
