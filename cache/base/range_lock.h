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
    Guard(RangeLock& table, Range range, Mode mode);
    ~Guard();
    Guard(const Guard&) = delete;
    Guard& operator=(const Guard&) = delete;

   private:
    friend class RangeLock;
    RangeLock& table_;
    const Range range_;
    const Mode mode_;
  };

  explicit RangeLock(Runtime& runtime);

  Guard share(Range range) { return {*this, range, Mode::shared}; }
  // Runs `action` unless a writer holds or awaits any of the range, which lies within one MiB. No
  // writer can enter meanwhile, so `action` must not wait.
  bool unless_written(Range range, const std::function<bool()>& action);
  Guard exclude(Range range) { return {*this, range, Mode::exclusive}; }

 private:
  struct alignas(64) Shard {
    void enter(const Guard& guard);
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
