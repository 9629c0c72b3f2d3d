#include "cache/model/scheduler.h"

#include <ucontext.h>

#include "cache/base/posix.h"

// AddressSanitizer has to be told when the stack changes.
extern "C" {
// NOLINTBEGIN(bugprone-reserved-identifier,readability-identifier-naming)
[[gnu::weak]] void __sanitizer_start_switch_fiber(void** save, const void* bottom, size_t size);
[[gnu::weak]] void __sanitizer_finish_switch_fiber(void* save, const void** bottom, size_t* size);
// NOLINTEND(bugprone-reserved-identifier,readability-identifier-naming)
}

namespace dormouse {
namespace {
constexpr size_t kStackBytes = 256 * KiB;
}

struct Scheduler::Context {
  // `ending` says that this context will never run again.
  void switch_to(Context& next, bool ending = false) {
    void* saved = nullptr;
    if (__sanitizer_start_switch_fiber != nullptr) {
      __sanitizer_start_switch_fiber(ending ? nullptr : &saved, next.stack, next.stack_bytes);
    }
    swapcontext(&registers, &next.registers);
    next.note_left(saved);
  }
  void note_left(void* saved) {
    if (__sanitizer_finish_switch_fiber != nullptr)
      __sanitizer_finish_switch_fiber(saved, &stack, &stack_bytes);
  }

  ucontext_t registers{};
  const void* stack = nullptr;
  size_t stack_bytes = 0;
};

struct Scheduler::Fiber {
  Scheduler& scheduler;
  const char* name;
  const bool* paused;
  std::function<void()> body;
  Buffer stack{kStackBytes};
  Context context;
  std::optional<std::multimap<Instant, Fiber*>::iterator> timer;
  Fiber* joiner = nullptr;
  bool blocked = true;
  bool done = false;
};

class Scheduler::FiberCondition final : public Condition {
 public:
  explicit FiberCondition(Scheduler& scheduler) : scheduler_(scheduler) {}

  void wait_until(Mutex& mutex, Instant deadline) override {
    Fiber* self = scheduler_.current_;
    waiters_.push_back(self);
    mutex.native().unlock();
    scheduler_.block_until(deadline);
    mutex.native().lock();
    std::erase(waiters_, self);
  }
  void notify_one() override {
    if (waiters_.empty()) return;
    scheduler_.make_ready(waiters_.front());
    waiters_.erase(waiters_.begin());
  }
  void notify_all() override {
    while (!waiters_.empty()) notify_one();
  }

 private:
  Scheduler& scheduler_;
  std::vector<Fiber*> waiters_;
};

class Scheduler::FiberThread final : public Thread {
 public:
  explicit FiberThread(std::unique_ptr<Fiber> fiber) : fiber_(std::move(fiber)) {}
  ~FiberThread() override {
    fiber_->joiner = fiber_->scheduler.current_;
    while (!fiber_->done) fiber_->scheduler.block_until(kNever);
  }

 private:
  std::unique_ptr<Fiber> fiber_;
};

class Scheduler::FiberProcess final : public Process {
 public:
  FiberProcess(Scheduler& scheduler, LogSink sink)
      : scheduler_(scheduler), sink_(std::move(sink)) {}

  Instant now() override { return scheduler_.now_; }
  void sleep(Duration duration) override { scheduler_.block_until(now() + duration); }
  std::unique_ptr<Condition> make_condition() override {
    return std::make_unique<FiberCondition>(scheduler_);
  }
  std::unique_ptr<Thread> spawn(const char* name, std::function<void()> body) override {
    return std::make_unique<FiberThread>(scheduler_.start_fiber(name, &paused_, std::move(body)));
  }
  uint64_t random() override { return scheduler_.random_() | 1U; }
  void log(Severity severity, const std::string& message) override {
    if (sink_) sink_(severity, message);
  }
  void set_paused(bool paused) override {
    paused_ = paused;
    for (Fiber* fiber : std::exchange(scheduler_.frozen_, {})) scheduler_.ready_.push_back(fiber);
  }

 private:
  Scheduler& scheduler_;
  LogSink sink_;
  bool paused_ = false;
};

Scheduler::Scheduler(uint64_t seed) : random_(seed), home_(std::make_unique<Context>()) {}
Scheduler::~Scheduler() = default;

std::unique_ptr<Scheduler::Process> Scheduler::make_process(LogSink sink) {
  return std::make_unique<FiberProcess>(*this, std::move(sink));
}

std::unique_ptr<Scheduler::Fiber> Scheduler::start_fiber(const char* name, const bool* paused,
                                                         std::function<void()> body) {
  std::unique_ptr<Fiber> fiber(new Fiber{*this, name, paused, std::move(body)});
  Context& context = fiber->context;
  getcontext(&context.registers);
  context.stack = context.registers.uc_stack.ss_sp = fiber->stack.span().data();
  context.stack_bytes = context.registers.uc_stack.ss_size = kStackBytes;
  // makecontext passes only ints.
  const auto address = reinterpret_cast<uint64_t>(fiber.get());
  makecontext(&context.registers, reinterpret_cast<void (*)()>(enter), 2,
              static_cast<unsigned>(address >> 32), static_cast<unsigned>(address));
  all_.push_back(fiber.get());
  make_ready(fiber.get());
  return fiber;
}

void Scheduler::enter(unsigned high, unsigned low) {
  auto* fiber = std::bit_cast<Fiber*>(uint64_t{high} << 32 | low);
  Scheduler& scheduler = fiber->scheduler;
  scheduler.home_->note_left(nullptr);
  std::exchange(fiber->body, {})();
  fiber->done = true;
  std::erase(scheduler.all_, fiber);
  if (fiber->joiner != nullptr) scheduler.make_ready(fiber->joiner);
  fiber->context.switch_to(*scheduler.home_, true);
}

void Scheduler::block_until(Instant deadline) {
  Fiber* self = current_;
  CHECK(self != nullptr);
  self->blocked = true;
  if (deadline != kNever) self->timer = timers_.emplace(deadline, self);
  self->context.switch_to(*home_);
}

void Scheduler::make_ready(Fiber* fiber) {
  if (!std::exchange(fiber->blocked, false)) return;
  if (fiber->timer) timers_.erase(*std::exchange(fiber->timer, std::nullopt));
  ready_.push_back(fiber);
}

void Scheduler::run(Duration limit, const std::function<void(Runtime&)>& main) {
  const Instant deadline = now_ + limit;
  const auto process = make_process({});
  const bool never_paused = false;
  const auto first = start_fiber("main", &never_paused, [&] { main(*process); });
  while (!first->done) {
    if (ready_.empty()) {
      if (timers_.empty() || timers_.begin()->first > deadline) {
        for (const Fiber* fiber : all_) fmt::print(stderr, "still running: {}\n", fiber->name);
        invariant_failed("the simulation ends in time", __FILE__, __LINE__);
      }
      now_ = std::max(now_, timers_.begin()->first);
      make_ready(timers_.begin()->second);
    }
    std::swap(ready_[random_() % ready_.size()], ready_.back());
    Fiber* next = ready_.back();
    ready_.pop_back();
    if (*next->paused) {
      frozen_.push_back(next);
      continue;
    }
    current_ = next;
    home_->switch_to(next->context);
    current_ = nullptr;
  }
  CHECK(all_.empty());
}

}  // namespace dormouse
