// Runs ordinary blocking code as fibers on one thread, on a virtual clock that jumps to the next
// timer whenever all fibers wait. The seed alone decides which ready fiber runs next, so a run can
// be repeated exactly. Only the thread that calls run() may use a scheduler or its processes.
#pragma once

#include <map>
#include <random>
#include <vector>

#include "cache/base/runtime.h"

namespace dormouse {

class Scheduler {
 public:
  // A group of fibers that can be frozen together, as SIGSTOP would.
  class Process : public Runtime {
   public:
    virtual void set_paused(bool paused) = 0;
  };

  explicit Scheduler(uint64_t seed);
  ~Scheduler();

  std::unique_ptr<Process> make_process(LogSink sink);
  // Returns when `main` does, which must have joined every thread. Ends the program, naming the
  // fibers that remain, if that has not happened after `limit` of virtual time.
  void run(Duration limit, const std::function<void(Runtime&)>& main);

  Instant now() const { return now_; }
  std::mt19937_64& random() { return random_; }

 private:
  struct Fiber;
  struct Context;
  class FiberProcess;
  class FiberCondition;
  class FiberThread;

  std::unique_ptr<Fiber> start_fiber(const char* name, const bool* paused,
                                     std::function<void()> body);
  // Returns after make_ready(), or at the deadline.
  void block_until(Instant deadline);
  void make_ready(Fiber* fiber);
  static void enter(unsigned high, unsigned low);

  std::mt19937_64 random_;
  Instant now_{1h};
  std::unique_ptr<Context> home_;  // the context of run()'s loop
  Fiber* current_ = nullptr;
  std::vector<Fiber*> all_;
  std::vector<Fiber*> ready_;
  std::vector<Fiber*> frozen_;  // ready, but in a paused process
  std::multimap<Instant, Fiber*> timers_;
};

}  // namespace dormouse
