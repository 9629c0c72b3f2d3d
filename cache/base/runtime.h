// Time, threads, randomness and logging, injected so that the same blocking code runs on the
// operating system and in a deterministic simulation.
#pragma once

#include <chrono>
#include <cstdint>
#include <functional>
#include <memory>
#include <string>

#include "cache/base/mutex.h"
#include "cache/base/result.h"

namespace dormouse {

using namespace std::chrono_literals;
using Duration = std::chrono::nanoseconds;
using Instant = std::chrono::time_point<std::chrono::steady_clock, Duration>;
constexpr Instant kNever = Instant::max();

inline double seconds(Duration duration) { return std::chrono::duration<double>(duration).count(); }
inline Duration from_seconds(double count) {
  return std::chrono::duration_cast<Duration>(std::chrono::duration<double>(count));
}

// A condition variable. Waits may end early, so callers loop.
class Condition {
 public:
  virtual ~Condition() = default;
  virtual void wait_until(Mutex& mutex, Instant deadline) REQUIRES(mutex) = 0;
  void wait(Mutex& mutex) REQUIRES(mutex) { wait_until(mutex, kNever); }
  virtual void notify_one() = 0;
  virtual void notify_all() = 0;
};

// A signal that one thread waits for and another gives once. It must outlive both calls.
class Event {
 public:
  virtual ~Event() = default;
  virtual void wait() = 0;
  virtual void announce() = 0;
};

// Destroying a Thread waits for it to end.
class Thread {
 public:
  virtual ~Thread() = default;
  // After this the destructor does not wait, except in a simulation, which no thread may outlive.
  virtual void detach() {}
};

enum class Severity { info, warning };

// Any thread may call a Runtime.
class Runtime {
 public:
  virtual ~Runtime() = default;

  // Monotonic, and keeps counting while the machine is suspended, because leases rest on it.
  virtual Instant now() = 0;
  virtual void sleep(Duration duration) = 0;
  virtual std::unique_ptr<Condition> make_condition() = 0;
  virtual std::unique_ptr<Event> make_event();
  virtual std::unique_ptr<Thread> spawn(const char* name, std::function<void()> body) = 0;
  // For work that can do without the thread. It never waits, and is null if none can be spared.
  virtual std::unique_ptr<Thread> try_spawn(const char* name, std::function<void()> body);
  // Unpredictable, except in a simulation. Never zero, so zero can mean "none".
  virtual uint64_t random() = 0;
  virtual void log(Severity severity, const std::string& message) = 0;

  template <class... Args>
  void info(fmt::format_string<Args...> text, Args&&... args) {
    log(Severity::info, fmt::format(text, std::forward<Args>(args)...));
  }
  template <class... Args>
  void warn(fmt::format_string<Args...> text, Args&&... args) {
    log(Severity::warning, fmt::format(text, std::forward<Args>(args)...));
  }
};

using LogSink = std::function<void(Severity, const std::string&)>;
std::unique_ptr<Runtime> make_system_runtime(LogSink sink);

}  // namespace dormouse
