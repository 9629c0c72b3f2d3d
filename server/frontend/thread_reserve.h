// The system's Runtime, with a spawn() that does not fail. The limits on tasks are shared with
// other processes, so the only thread that the node can count on is one that already exists. The
// reserve keeps idle threads, and lends one when the system gives no more. Once those are gone too,
// spawn() waits. try_spawn() never waits, and leaves the threads that the node cannot do without.
// Any thread may call, and the reserve is never destroyed.
#pragma once

#include <deque>
#include <future>

#include "cache/base/runtime.h"

namespace dormouse {

class ThreadReserve final : public Runtime {
 public:
  // A session with the peer and an operator's command need this many at once.
  static constexpr size_t kEssentialThreads = 10;

  ThreadReserve(size_t reserved, LogSink sink)
      : reserved_(reserved), system_(make_system_runtime(std::move(sink))) {}

  // Starts idle threads until the reserve is full. Returns false if the system refuses a thread. Do
  // not call this before nbdkit has forked, since threads do not survive a fork.
  bool refill();

  std::unique_ptr<Thread> spawn(const char* name, std::function<void()> body) override;
  std::unique_ptr<Thread> try_spawn(const char* name, std::function<void()> body) override;

  Instant now() override { return system_->now(); }
  void sleep(Duration duration) override { system_->sleep(duration); }
  std::unique_ptr<Condition> make_condition() override { return system_->make_condition(); }
  std::unique_ptr<Event> make_event() override { return system_->make_event(); }
  uint64_t random() override { return system_->random(); }
  void log(Severity severity, const std::string& message) override {
    system_->log(severity, message);
  }

 private:
  struct Job {
    const char* name = nullptr;
    std::function<void()> body;
    std::promise<void> done;
  };
  // Returns null unless more than `kept` threads are idle.
  std::unique_ptr<Thread> lend(const char* name, const std::function<void()>& body, size_t kept);
  void run_jobs();
  Job await_job();
  bool is_full();

  const size_t reserved_;  // how many idle threads to keep
  const std::unique_ptr<Runtime> system_;
  Mutex mutex_;
  const std::unique_ptr<Condition> job_added_ = system_->make_condition();
  std::deque<Job> jobs_ GUARDED_BY(mutex_);
  size_t idle_ GUARDED_BY(mutex_) = 0;  // threads that no job has been promised to
};

}  // namespace dormouse
