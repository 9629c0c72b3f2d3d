// A bounded pool of threads for jobs that may wait, such as a read from a sleeping disk.
//
// Each job belongs to a lane, and the jobs of a lane begin in order. A lane may occupy at most
// seven eighths of the threads that the other lanes leave, and can always run one job, even beyond
// `max_threads`. So a lane whose jobs hang never stops another, unless the system refuses threads.
// Threads are started when they are first needed, and then stay. Any thread may call run(), a job
// included.
#pragma once

#include <atomic>
#include <deque>
#include <map>
#include <vector>

#include "cache/base/runtime.h"

namespace dormouse {

class WorkerPool {
 public:
  using LaneId = uint32_t;
  using Job = std::function<void()>;

  WorkerPool(Runtime& runtime, const char* thread_name, size_t max_threads)
      : runtime_(runtime),
        thread_name_(thread_name),
        max_threads_(max_threads),
        job_ready_(runtime.make_condition()) {}
  // Waits until every job has run, those that are still queued included, and until every call
  // of run() has returned. A job can finish, and its owner destroy the pool, before that call does.
  ~WorkerPool();
  WorkerPool(const WorkerPool&) = delete;
  WorkerPool& operator=(const WorkerPool&) = delete;

  // Queues the job. The queue has no bound of its own, since each caller bounds its requests. This
  // waits only if the pool has no thread and the system can give it none; the caller then works.
  void run(LaneId lane, Job job);
  // The same, as the last act of one of this pool's jobs. It wakes no thread, since the caller's is
  // about to be free.
  void continue_in(LaneId lane, Job job);
  // Starts a thread if the pool has none. Once this has returned true, run() never waits.
  bool ensure_thread();

 private:
  struct Lane {
    std::deque<Job> queued;
    size_t admitted = 0;  // jobs that are running, or ready for the next free thread
  };
  struct ReadyJob {
    Lane* lane;
    Job job;
  };

  void enqueue(LaneId lane, Job job);
  bool admit_or_queue(LaneId lane, Job job) REQUIRES(mutex_);
  bool admit_one(Lane& lane) REQUIRES(mutex_);
  size_t admit_backlog() REQUIRES(mutex_);
  void add_threads();
  void work(bool until_stopped);

  Runtime& runtime_;
  const char* const thread_name_;
  const size_t max_threads_;
  std::atomic<size_t> calls_in_progress_ = 0;  // of run()
  std::atomic<bool> has_thread_ = false;

  Mutex mutex_;
  const std::unique_ptr<Condition> job_ready_;
  std::map<LaneId, Lane> lanes_ GUARDED_BY(mutex_);
  std::deque<Lane*> backlog_ GUARDED_BY(mutex_);  // the lanes that have queued jobs
  std::deque<ReadyJob> ready_ GUARDED_BY(mutex_);
  size_t admitted_ GUARDED_BY(mutex_) = 0;      // in all lanes
  size_t unannounced_ GUARDED_BY(mutex_) = 0;   // ready jobs for which no thread has been woken
  size_t thread_count_ GUARDED_BY(mutex_) = 0;  // with those that are being started
  std::vector<std::unique_ptr<Thread>> threads_ GUARDED_BY(mutex_);
  bool stopping_ GUARDED_BY(mutex_) = false;
};

}  // namespace dormouse
