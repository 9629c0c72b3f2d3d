#include "server/frontend/thread_reserve.h"

#include <pthread.h>

#include <thread>

namespace dormouse {
namespace {

class LentThread final : public Thread {
 public:
  explicit LentThread(std::future<void> done) : done_(std::move(done)) {}
  ~LentThread() override {
    if (done_.valid()) done_.wait();
  }
  void detach() override { done_ = {}; }

 private:
  std::future<void> done_;
};

}  // namespace

bool ThreadReserve::is_full() {
  const Lock lock(mutex_);
  return idle_ >= reserved_;
}

bool ThreadReserve::refill() {
  while (!is_full()) {
    try {
      std::thread([this] { run_jobs(); }).detach();
    } catch (const std::system_error&) {
      return false;
    }
    const Lock lock(mutex_);
    ++idle_;
  }
  return true;
}

std::unique_ptr<Thread> ThreadReserve::spawn(const char* name, std::function<void()> body) {
  for (bool warned = false;; sleep(20ms)) {
    try {
      return system_->spawn(name, body);
    } catch (const std::system_error& error) {
      if (std::unique_ptr<Thread> lent = lend(name, body, 0)) return lent;
      if (!std::exchange(warned, true))
        warn("waiting for a thread: {}; raise the limit on tasks or memory", error.what());
    }
  }
}

std::unique_ptr<Thread> ThreadReserve::try_spawn(const char* name, std::function<void()> body) {
  std::unique_ptr<Thread> thread = system_->try_spawn(name, body);
  return thread ? std::move(thread) : lend(name, body, kEssentialThreads);
}

std::unique_ptr<Thread> ThreadReserve::lend(const char* name, const std::function<void()>& body,
                                            size_t kept) {
  const Lock lock(mutex_);
  if (idle_ <= kept) return nullptr;
  jobs_.push_back({name, body});
  --idle_;
  job_added_->notify_one();
  return std::make_unique<LentThread>(jobs_.back().done.get_future());
}

ThreadReserve::Job ThreadReserve::await_job() {
  pthread_setname_np(pthread_self(), "dm-reserve");
  const Lock lock(mutex_);
  while (jobs_.empty()) job_added_->wait(mutex_);
  Job job = std::move(jobs_.front());
  jobs_.pop_front();
  return job;
}

void ThreadReserve::run_jobs() {
  for (bool needed = true; needed;) {
    Job job = await_job();
    pthread_setname_np(pthread_self(), job.name);
    // The body and whatever it has captured are destroyed before the job counts as ended, as they
    // would be on a thread of its own.
    std::exchange(job.body, nullptr)();
    {
      const Lock lock(mutex_);
      needed = idle_ < reserved_;
      if (needed) ++idle_;
    }
    job.done.set_value();
  }
}

}  // namespace dormouse
