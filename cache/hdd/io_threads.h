// Runs calls that may hang on threads of its own, so that the caller can give up at a deadline. A
// call that is still running when its caller gives up is abandoned, and no new call is accepted
// until it returns. Threads are made as they are needed, up to a limit, and end when they are idle.
// Any thread may call run().
#pragma once

#include <sys/types.h>

#include <atomic>
#include <deque>
#include <list>

#include "cache/base/runtime.h"

namespace dormouse {

class IoThreads {
 public:
  enum class Kind {
    read,
    write,  // goes ahead of the reads that wait for a thread
  };

  // Begins a call that needs no thread, or returns false. It must not block. If it returns true,
  // its argument is later called once with the outcome.
  using Starter = std::function<bool(std::function<void(const Status&)>)>;

  explicit IoThreads(Runtime& runtime);
  // Abandoned calls are left running, if the runtime can detach their threads.
  ~IoThreads();
  IoThreads(const IoThreads&) = delete;
  IoThreads& operator=(const IoThreads&) = delete;

  // Until this is called, each thread ends with its call, so that the process may fork. Calls that
  // were abandoned before a fork are forgotten here. No call may be waiting.
  void start();
  // Lets every thread end as soon as it has no call.
  void stop();
  // No call, now or later, is waited for beyond `cutoff`.
  void give_up_at(Instant cutoff);

  // Returns nothing if the deadline passed, or if the call was not accepted. Since `body` may
  // outlive the caller, it must own everything that it uses. After start(), a `starter` is tried
  // first, and `body` runs only if the starter declines.
  std::optional<Status> run(Kind kind, Instant deadline, std::function<Status()> body,
                            const Starter& starter = {});
  // True while an abandoned call is running.
  bool hung() const { return pool_->abandoned > 0; }
  // Returns false if an abandoned call is still running at the deadline.
  bool await_abandoned(Instant deadline);

 private:
  struct Call {
    std::function<Status()> body;
    std::unique_ptr<Condition> finished;
    std::optional<Status> outcome;
    bool abandoned = false;
  };
  // The state that the threads use. They share its ownership, because they may outlive the
  // IoThreads.
  struct Pool {
    explicit Pool(Runtime& host);
    void serve(std::atomic<bool>& ended);
    std::shared_ptr<Call> next_call() REQUIRES(mutex);
    // The caller notifies `call.finished` afterwards.
    void finish(Call& call, Status outcome) REQUIRES(mutex);

    Runtime& runtime;
    Mutex mutex;
    const std::unique_ptr<Condition> call_queued;
    const std::unique_ptr<Condition> abandoned_call_returned;
    std::deque<std::shared_ptr<Call>> queued GUARDED_BY(mutex);
    std::vector<std::shared_ptr<Call>> running GUARDED_BY(mutex);
    std::vector<std::shared_ptr<Call>> started GUARDED_BY(mutex);  // these run without a thread
    size_t threads GUARDED_BY(mutex) = 0;
    bool keeps_threads GUARDED_BY(mutex) = false;
    Instant cutoff GUARDED_BY(mutex) = kNever;
    std::atomic<int> abandoned = 0;
  };
  struct Member {
    std::shared_ptr<std::atomic<bool>> ended;
    std::unique_ptr<Thread> thread;
  };
  // The caller has already counted the thread in the pool. Returns false if the system has none to
  // give.
  bool add_thread();
  bool start_without_thread(const std::shared_ptr<Call>& call, const Starter& starter);
  void join_ended_threads();
  void await(const std::shared_ptr<Call>& call, Instant deadline);
  void forget_threads_of_parent();

  std::shared_ptr<Pool> pool_;
  pid_t process_;
  Mutex mutex_;
  std::list<Member> members_ GUARDED_BY(mutex_);
};

}  // namespace dormouse
