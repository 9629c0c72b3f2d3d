#include "cache/base/worker_pool.h"

#include <algorithm>

namespace dormouse {
namespace {
// A lane may run this many jobs for each thread that stays free.
constexpr size_t kJobsPerFreeThread = 7;
}  // namespace

WorkerPool::~WorkerPool() {
  while (calls_in_progress_ > 0) runtime_.sleep(1ms);
  // A job that is still running may start another thread, so this repeats until none is left.
  for (;;) {
    std::vector<std::unique_ptr<Thread>> ending;
    const Lock lock(
        mutex_);  // declared second, so that it is released before the threads are joined
    stopping_ = true;
    job_ready_->notify_all();
    ending.swap(threads_);
    if (ending.empty()) return;
  }
}

bool WorkerPool::admit_one(Lane& lane) {
  const size_t free_threads = max_threads_ - std::min(admitted_, max_threads_);
  if (lane.admitted > 0 && lane.admitted >= kJobsPerFreeThread * free_threads) return false;
  ready_.push_back({&lane, std::move(lane.queued.front())});
  lane.queued.pop_front();
  ++lane.admitted;
  ++admitted_;
  return true;
}

// Gives each waiting lane a turn, and returns how many jobs became ready.
size_t WorkerPool::admit_backlog() {
  size_t count = 0;
  for (size_t turns = backlog_.size(); turns > 0; --turns) {
    Lane* lane = backlog_.front();
    backlog_.pop_front();
    if (admit_one(*lane)) ++count;
    if (!lane->queued.empty()) backlog_.push_back(lane);
  }
  return count;
}

void WorkerPool::run(LaneId lane, Job job) {
  ++calls_in_progress_;
  enqueue(lane, std::move(job));
  --calls_in_progress_;
}

bool WorkerPool::ensure_thread() {
  if (!has_thread_) run(0, [] {});
  return has_thread_;
}

void WorkerPool::continue_in(LaneId lane, Job job) {
  const Lock lock(mutex_);
  if (admit_or_queue(lane, std::move(job))) ++unannounced_;
}

// Returns true if a job of the lane has become ready.
bool WorkerPool::admit_or_queue(LaneId lane_id, Job job) {
  Lane& lane = lanes_[lane_id];
  lane.queued.push_back(std::move(job));
  const bool in_backlog = lane.queued.size() > 1;
  if (admit_one(lane)) return true;
  if (!in_backlog) backlog_.push_back(&lane);
  return false;
}

void WorkerPool::enqueue(LaneId lane, Job job) {
  bool short_of_threads = false;
  {
    const Lock lock(mutex_);
    if (!admit_or_queue(lane, std::move(job))) return;
    short_of_threads = thread_count_ < admitted_;
  }
  job_ready_->notify_one();
  if (short_of_threads) add_threads();
}

// Makes sure that each admitted job has a thread, as far as the system allows.
void WorkerPool::add_threads() {
  for (;;) {
    {
      const Lock lock(mutex_);
      if (thread_count_ >= admitted_) return;
      ++thread_count_;
    }
    std::unique_ptr<Thread> thread = runtime_.try_spawn(thread_name_, [this] { work(true); });
    const Lock lock(mutex_);
    if (thread) {
      threads_.push_back(std::move(thread));
      has_thread_ = true;
    } else if (--thread_count_ > 0) {
      return;
    } else {
      break;
    }
  }
  work(false);
}

void WorkerPool::work(bool until_stopped) {
  const Lock lock(mutex_);
  for (;;) {
    while (ready_.empty() && until_stopped && !stopping_) job_ready_->wait(mutex_);
    if (ready_.empty()) break;
    ReadyJob next = std::move(ready_.front());
    ready_.pop_front();
    mutex_.unlock();
    std::exchange(next.job, nullptr)();
    mutex_.lock();
    --next.lane->admitted;
    --admitted_;
    // This thread takes the first of the jobs that become ready.
    for (size_t count = admit_backlog() + std::exchange(unannounced_, 0); count > 1; --count)
      job_ready_->notify_one();
    if (until_stopped && thread_count_ < admitted_) {
      mutex_.unlock();
      add_threads();
      mutex_.lock();
    }
  }
  if (until_stopped) --thread_count_;
}

}  // namespace dormouse
