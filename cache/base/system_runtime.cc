#include <linux/futex.h>
#include <pthread.h>
#include <sys/random.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <atomic>
#include <cerrno>
#include <condition_variable>
#include <ctime>
#include <thread>

#include "cache/base/runtime.h"

namespace dormouse {
namespace {

Instant boot_time() {
  timespec time{};
  clock_gettime(CLOCK_BOOTTIME, &time);
  return Instant(std::chrono::seconds(time.tv_sec) + Duration(time.tv_nsec));
}

class SystemCondition final : public Condition {
 public:
  void wait_until(Mutex& mutex, Instant deadline) override {
    std::unique_lock lock(mutex.native(), std::adopt_lock);
    if (deadline == kNever) {
      native_.wait(lock);
    } else {
      native_.wait_for(lock, deadline - boot_time());
    }
    lock.release();
  }
  void notify_one() override { native_.notify_one(); }
  void notify_all() override { native_.notify_all(); }

 private:
  std::condition_variable native_;
};

// Every mirrored write that blocks waits on an event. A condition variable costs a further system
// call each time, and std::atomic::wait several.
class FutexEvent final : public Event {
 public:
  void wait() override {
    while (happened_ == 0) syscall(SYS_futex, &happened_, FUTEX_WAIT_PRIVATE, 0, nullptr);
  }
  void announce() override {
    happened_ = 1;
    syscall(SYS_futex, &happened_, FUTEX_WAKE_PRIVATE, 1);
  }

 private:
  std::atomic<uint32_t> happened_ = 0;
};

class SystemThread final : public Thread {
 public:
  SystemThread(const char* name, std::function<void()> body)
      : native_([name, body = std::move(body)] {
          pthread_setname_np(pthread_self(), name);
          body();
        }) {}
  void detach() override { native_.detach(); }

 private:
  std::jthread native_;
};

class SystemRuntime final : public Runtime {
 public:
  explicit SystemRuntime(LogSink sink) : sink_(std::move(sink)) {}

  Instant now() override { return boot_time(); }
  void sleep(Duration duration) override { std::this_thread::sleep_for(duration); }
  std::unique_ptr<Condition> make_condition() override {
    return std::make_unique<SystemCondition>();
  }
  std::unique_ptr<Event> make_event() override { return std::make_unique<FutexEvent>(); }
  std::unique_ptr<Thread> spawn(const char* name, std::function<void()> body) override {
    return std::make_unique<SystemThread>(name, std::move(body));
  }
  uint64_t random() override {
    uint64_t value = 0;
    while (value == 0) CHECK(getrandom(&value, sizeof value, 0) >= 0 || errno == EINTR);
    return value;
  }
  void log(Severity severity, const std::string& message) override { sink_(severity, message); }

 private:
  LogSink sink_;
};

}  // namespace

std::unique_ptr<Runtime> make_system_runtime(LogSink sink) {
  return std::make_unique<SystemRuntime>(std::move(sink));
}

}  // namespace dormouse
