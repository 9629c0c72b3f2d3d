// A mutex that clang's thread-safety analysis can follow.
#pragma once

#include <mutex>

#ifdef __clang__
#define THREAD_ANNOTATION(x) __attribute__((x))
#else
#define THREAD_ANNOTATION(x)
#endif
#define GUARDED_BY(mutex) THREAD_ANNOTATION(guarded_by(mutex))
#define REQUIRES(mutex) THREAD_ANNOTATION(requires_capability(mutex))

namespace dormouse {

// Guards memory only. Never hold one across I/O, a sleep or another object's wait: a simulated
// runtime switches threads at those points. IoLock and RangeLock are for that.
class THREAD_ANNOTATION(capability("mutex")) Mutex {
 public:
  void lock() THREAD_ANNOTATION(acquire_capability()) { native_.lock(); }
  void unlock() THREAD_ANNOTATION(release_capability()) { native_.unlock(); }
  // For a thread that must not wait. It outlasts a holder that needs only a microsecond or so.
  bool try_lock_briefly() THREAD_ANNOTATION(try_acquire_capability(true)) {
    for (int attempt = 0; attempt < kBriefAttempts; ++attempt) {
      if (native_.try_lock()) return true;
    }
    return false;
  }
  std::mutex& native() { return native_; }

 private:
  static constexpr int kBriefAttempts = 100;
  std::mutex native_;
};

class THREAD_ANNOTATION(scoped_lockable) Lock {
 public:
  explicit Lock(Mutex& mutex) THREAD_ANNOTATION(acquire_capability(mutex)) : mutex_(mutex) {
    mutex_.lock();
  }
  Lock(Mutex& mutex, std::adopt_lock_t) REQUIRES(mutex) : mutex_(mutex) {}
  ~Lock() THREAD_ANNOTATION(release_capability()) { mutex_.unlock(); }
  Lock(const Lock&) = delete;
  Lock& operator=(const Lock&) = delete;

 private:
  Mutex& mutex_;
};

// A value that threads read and replace whole.
template <class T>
class Shared {
 public:
  T get() const {
    const Lock lock(mutex_);
    return value_;
  }
  T exchange(T value) {
    const Lock lock(mutex_);
    std::swap(value_, value);
    return value;
  }
  void set(T value) { [[maybe_unused]] const T old = exchange(std::move(value)); }

 private:
  mutable Mutex mutex_;
  T value_ GUARDED_BY(mutex_){};
};

}  // namespace dormouse
