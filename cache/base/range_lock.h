#pragma once

#include <array>

#include "cache/base/range.h"
#include "cache/base/runtime.h"

namespace dormouse {

// Reader-writer locks on address ranges, granted in order of arrival among those that conflict.
// The table is sharded by address, so distant ranges touch no common mutex. A thread holds at most
// one range of a table, and may hold it across I/O.
class RangeLock {
 public:
  enum class Mode { shared, exclusive };

  class [[nodiscard]] Guard {
   public:
    ~Guard();
    Guard(const Guard&) = delete;
    Guard& operator=(const Guard&) = delete;
    // False only after try_share() or try_exclude() has failed.
    bool held() const { return shards_ != 0 || range_.empty(); }

   private:
    friend class RangeLock;
    Guard(RangeLock& table, Range range, Mode mode, bool may_wait = true);
    void release();

    RangeLock& table_;
    const Range range_;
    const Mode mode_;
    uint64_t shards_ = 0;  // a bit for each shard that it has entered
  };

  explicit RangeLock(Runtime& runtime);

  Guard share(Range range) { return {*this, range, Mode::shared}; }
  // Never waits. If a writer holds or awaits any of the range, the guard is not held. Any thread
  // may release it, and a thread may hold several if it waits for nothing meanwhile.
  Guard try_share(Range range) { return {*this, range, Mode::shared, false}; }
  // Runs `action` unless a writer holds or awaits any of the range, which lies within one MiB. No
  // writer can enter meanwhile, so `action` must not wait.
  bool unless_written(Range range, const std::function<bool()>& action);
  Guard exclude(Range range) { return {*this, range, Mode::exclusive}; }
  // Never waits. If anybody holds or awaits any of the range, the guard is not held.
  Guard try_exclude(Range range) { return {*this, range, Mode::exclusive, false}; }

 private:
  struct alignas(64) Shard {
    bool enter(const Guard& guard, bool may_wait);
    void leave(const Guard& guard);
    bool blocked(const Guard& guard) const REQUIRES(mutex);

    Mutex mutex;
    std::unique_ptr<Condition> released;
    std::vector<const Guard*> queue GUARDED_BY(mutex);
  };
  static constexpr size_t kShards = 64;
  static uint64_t shard_mask(Range range);

  std::array<Shard, kShards> shards_;
};

}  // namespace dormouse
